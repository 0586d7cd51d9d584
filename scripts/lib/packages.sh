# shellcheck shell=bash
# The system packages that the project needs, by Debian's names. None of them starts a service:
# that is why rdma-core, with its daemons and udev rules, is not here, only its libraries.

declare -A package_groups=(
  [build]='g++ make python3 libibverbs-dev ibverbs-providers'
  [guest]='qemu-system-x86 busybox-static kmod iproute2 xz-utils zstd libelf1 ibverbs-utils'
  [test]='strace ibverbs-utils'
  [lint]='clang-format clang-tidy shellcheck sparse cmake git'
  [ucx]='libucx-dev'
)

# Sets packages to the members of the given groups.
select_packages() {
  local group
  for group; do
    [[ -n $group && -n ${package_groups[$group]:-} ]] ||
      die "there is no group '$group'; the groups are: ${!package_groups[*]}"
  done
  mapfile -t packages < <(for group; do tr ' ' '\n' <<<"${package_groups[$group]}"; done | sort -u)
}

# Prints those of the given packages that are not installed.
missing_packages() {
  local installed package
  installed=$(dpkg-query --show --showformat '${Package}=${db:Status-Status} ' "$@" 2>/dev/null || true)
  for package; do
    [[ " $installed" == *" $package=installed "* ]] || echo "$package"
  done
}

apt_install() {
  local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -q -o DPkg::Lock::Timeout=120)
  local install=(install --yes --no-install-recommends "$@")
  if ((EUID != 0)); then
    has_command sudo || die "there is no sudo; as root, run: apt-get update && apt-get ${install[*]}"
    apt=(sudo "${apt[@]}")
  fi
  # The package lists may be absent, or so old that the archive has dropped the files they name.
  if ! "${apt[@]}" "${install[@]}" --download-only &>/dev/null; then
    "${apt[@]}" update >&2 || say "apt-get update failed; trying the package lists as they are"
  fi
  "${apt[@]}" "${install[@]}" >&2 || die "the installation failed; as root, run: apt-get ${install[*]}"
}

# install_groups GROUP...
install_groups() {
  local packages missing
  select_packages "$@"
  if ! has_command apt-get || ! has_command dpkg-query; then
    # We cannot tell what is installed, so go on: it may all be there.
    say "this is not Debian; install your distribution's equivalents of: ${packages[*]}"
    return
  fi
  mapfile -t missing < <(missing_packages "${packages[@]}")
  ((${#missing[@]})) || return 0
  say "installing Debian packages: ${missing[*]}"
  apt_install "${missing[@]}"
}
