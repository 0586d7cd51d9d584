# shellcheck shell=bash
# Debian's kernel packages: downloaded and unpacked into a cache, never installed.

cache=${XDG_CACHE_HOME:-$HOME/.cache}/rdma-prereg
apt_options=()

# cached DIR COMMAND...: unless DIR exists, fills it by running COMMAND in an empty directory.
# DIR appears whole or not at all, and of several concurrent runs one does the work.
cached() {
  local dir=$1
  shift
  [[ -d $dir ]] && return
  mkdir -p "${dir%/*}" || die "cannot create the cache; set XDG_CACHE_HOME to a writable directory"
  (
    flock 9
    [[ -d $dir ]] && exit
    trap 'rm -rf "$dir.part"' EXIT
    rm -rf "$dir.part"
    mkdir "$dir.part"
    cd "$dir.part" || exit
    "$@"
    mv "$dir.part" "$dir"
  ) 9>"$dir.lock"
}

# Prints the name of the current image package of a series, or nothing. A release's default series has
# the plain metapackage (6.1 in Debian 12, 6.12 in Debian 13), and a later one has its number in the name.
image_package() {
  local series=$1 meta
  for meta in "linux-image-$series-amd64" linux-image-amd64; do
    apt-cache "${apt_options[@]}" depends "$meta" 2>/dev/null || true
  done | awk -v prefix="linux-image-$series." '$1 == "Depends:" && index($2, prefix) == 1 && !n++ { print $2 }'
}

# Unpacks packages into ./root.
unpack_packages() {
  local deb
  # The sandbox user cannot enter root's cache directory, and apt would warn about that.
  apt-get "${apt_options[@]}" -o APT::Sandbox::User=root -qq download "$@" >&2 || return
  for deb in ./*.deb; do
    dpkg-deb --extract "$deb" root || return
    rm "$deb"
  done
}

# The host's package lists may be absent or stale, and they are not ours to update.
use_private_package_lists() {
  mkdir -p apt/lists/partial
  apt_options=(-o "Dir::State::Lists=$PWD/apt/lists" -o "Dir::Cache=$PWD/apt")
  apt-get "${apt_options[@]}" -o APT::Sandbox::User=root -qq update >&2
}

# Emulated, the kernel takes seconds to decompress itself, so QEMU gets the ELF file from inside the image.
# The offsets are those of setup_sects, payload_offset and payload_length in the x86 boot protocol.
extract_vmlinux() {
  local image=$1 sectors offset length
  sectors=$(od -An -tu1 -j $((0x1f1)) -N1 "$image")
  read -r offset length < <(od -An -tu4 -j $((0x248)) -N8 "$image")
  # The payload's last four bytes are its decompressed size.
  dd if="$image" of=payload iflag=skip_bytes,count_bytes bs=1M status=none \
    skip=$(((sectors + 1) * 512 + offset)) count=$((length - 4))
  xz -dc payload >vmlinux 2>/dev/null || zstd -qdc payload >vmlinux
  rm payload
}

unpack_kernel() {
  local series=$1 package release
  has_command apt-get || die "the guest's kernel comes from Debian's archive, and this host has no apt-get"
  say "fetching Debian's kernel $series into $cache, once; it is not installed"
  package=$(image_package "$series")
  if [[ -z $package ]] || ! unpack_packages "$package" 2>/dev/null; then
    use_private_package_lists || die "cannot read the package lists; check the network and apt's sources"
    package=$(image_package "$series")
    [[ -n $package ]] ||
      die "apt's sources offer no kernel $series. Debian 12 has 6.1 and 6.12, Debian 13 only 6.12: choose with --kernel"
    unpack_packages "$package" || die "cannot fetch $package; check the network and the free space in $cache"
    rm -rf apt
  fi
  release=${package#linux-image-}
  echo "$release" >release
  [[ -e root/lib ]] || ln -s usr/lib root/lib
  depmod --basedir root "$release"
  extract_vmlinux "root/boot/vmlinuz-$release"
}

# Sets kernel_dir, which holds vmlinux and the package's files under root/, and kernel_release.
# shellcheck disable=SC2034 # for the caller
fetch_kernel() {
  local series=$1
  kernel_dir=$cache/kernel-$series
  cached "$kernel_dir" unpack_kernel "$series"
  kernel_release=$(<"$kernel_dir/release")
}
