# shellcheck shell=bash disable=SC2154 # kernel.sh and common.sh set the variables
# Our kernel module, built for the guest's kernel in the cache. Nothing here loads it.

# Prints the package of the kernel's headers, and those of the common headers and the build tools that go with it.
header_packages() {
  echo "linux-headers-$kernel_release"
  apt-cache "${apt_options[@]}" depends "linux-headers-$kernel_release" 2>/dev/null |
    awk '$1 == "Depends:" && $2 ~ /^linux-(headers|kbuild)-/ { print $2 }'
}

download_headers() {
  local packages
  mapfile -t packages < <(header_packages)
  unpack_packages "${packages[@]}"
}

unpack_headers() {
  say "fetching the headers of $kernel_release into $cache, once; they are not installed"
  if ! download_headers 2>/dev/null; then
    use_private_package_lists || die "cannot read the package lists; check the network and apt's sources"
    download_headers ||
      die "cannot fetch linux-headers-$kernel_release; check the network, or delete $kernel_dir to get a newer kernel"
    rm -rf apt
  fi
  [[ -e root/lib ]] || ln -s usr/lib root/lib
  # Debian's makefile expects the common headers in /usr/src.
  # shellcheck disable=SC2016 # make expands it
  sed -i 's|/usr/src/|$(dir $(lastword $(MAKEFILE_LIST)))../|' "root/usr/src/linux-headers-$kernel_release/Makefile"
}

# compile_module [MAKE_ARGUMENT...]: builds a copy of the sources in the current directory. Warnings fail the build.
# shellcheck disable=SC2120 # lint-module.sh passes arguments
compile_module() {
  local headers=$kernel_dir/headers
  cached "$headers" unpack_headers
  cp "$root"/kmod/{Kbuild,*.[ch]} .
  # The type information would need pahole, and a vmlinux that has its own.
  make -s -j "$(nproc)" -C "$headers/root/usr/src/linux-headers-$kernel_release" M="$PWD" \
    W=1 KCFLAGS=-Werror CONFIG_DEBUG_INFO_BTF_MODULES= "$@" modules >&2 ||
    die "kmod/ does not build cleanly for $kernel_release"
}

build_module() {
  say "building kmod/ for $kernel_release"
  compile_module
  strip --strip-debug prereg.ko
  find . -mindepth 1 ! -name prereg.ko -delete
}

# Sets module_file. Builds are named by their sources, so checkouts can share the cache.
# shellcheck disable=SC2034 # for the caller
fetch_module() {
  local dir
  dir=$kernel_dir/prereg/$(cat "$root"/kmod/{Kbuild,*.[ch]} | sha256sum | cut -c1-16)
  cached "$dir" build_module
  module_file=$dir/prereg.ko
}
