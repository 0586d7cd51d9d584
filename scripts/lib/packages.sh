# shellcheck shell=bash
# The system packages that the project needs, by Debian's names. Installing them starts no service:
# that is why rdma-core, with its daemons and udev rules, is not here, only its libraries. Slurm runs in the guest alone.
# Its PMIx plugin opens libpmix.so, a name that only libpmix-dev has.

declare -A package_groups=(
  [build]='g++ make python3 libibverbs-dev ibverbs-providers'
  [guest]='qemu-system-x86 busybox-static kmod iproute2 xz-utils zstd libelf1 ibverbs-utils'
  [test]='strace iproute2 nftables ibverbs-utils rdmacm-utils mpich libmpich-dev openmpi-bin slurmctld slurmd slurm-client libpmix-dev'
  [lint]='clang-format clang-tidy shellcheck sparse cmake git'
  [ucx]='libucx-dev'
  [race]='openmpi-bin libopenmpi-dev mpich libmpich-dev perftest python3-mpi4py python3-numpy'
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

# Debian starts a daemon as it installs it, unless policy-rc.d forbids that, and enables it for the next boot.
# shellcheck disable=SC2016 # a script for another shell, which may run under sudo
without_services='
  policy=/usr/sbin/policy-rc.d
  if [ ! -e $policy ]; then
    trap "rm -f $policy" EXIT
    trap "exit 130" INT TERM HUP
    printf "#!/bin/sh\nexit 101\n" >$policy && chmod +x $policy || exit
  fi
  "$@" || exit
  for service in $NEW_SERVICES; do update-rc.d "$service" disable || true; done'

apt_install() {
  local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -q -o DPkg::Lock::Timeout=120) as_root=() services=
  local install=(install --yes --no-install-recommends "$@")
  if ((EUID != 0)); then
    has_command sudo || die "there is no sudo; as root, run: apt-get update && apt-get ${install[*]}"
    as_root=(sudo)
  fi
  if [[ " $* " == *" slurm"* ]]; then services=$(missing_packages munge slurmctld slurmd); fi
  # The package lists may be absent, or so old that the archive has dropped the files they name.
  if ! "${as_root[@]}" "${apt[@]}" "${install[@]}" --download-only &>/dev/null; then
    "${as_root[@]}" "${apt[@]}" update >&2 || say "apt-get update failed; trying the package lists as they are"
  fi
  "${as_root[@]}" env NEW_SERVICES="$services" sh -c "$without_services" sh "${apt[@]}" "${install[@]}" >&2 ||
    die "the installation failed; as root, run: apt-get ${install[*]}"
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
