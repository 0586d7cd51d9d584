#!/bin/bash
# Runs a command in a throwaway guest that has soft-RoCE. See contributing/guest.md.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
source "$(dirname "$0")/lib/common.sh"
source "$root/scripts/guest/options.sh"
source "$root/scripts/guest/kernel.sh"
source "$root/scripts/guest/module.sh"
source "$root/scripts/guest/initrd.sh"
source "$root/scripts/guest/qemu.sh"
source "$root/scripts/guest/console.sh"

# As with timeout(1), these two statuses are ours and the rest are the command's.
timeout_status=124
failure_status=125

# Once one of two guests has failed, the other has this many seconds to say what it saw.
grace=10

running=() # QEMU's process id, by guest index
relays=()  # the processes that pass the output on, two to a guest
status=0
unfinished='' # the guests that we had to stop
stop_reason=''

check_host() {
  local tool
  [[ $(uname -m) == x86_64 ]] || die "the guest runs this host's own programs, so the host must be x86-64"
  for tool in qemu-system-x86_64 busybox modprobe rdma tc xz zstd setpriv make gcc; do
    has_command "$tool" || die "$tool is missing; run: npm run setup -- guest"
  done
  if ldd "$(command -v busybox)" &>/dev/null; then
    die "the guest needs a static busybox; run: npm run setup -- guest"
  fi
  if ((kvm)) && [[ ! -w /dev/kvm ]]; then
    die "cannot open /dev/kvm; join the group kvm, or leave out --kvm"
  fi
}

resolve_directories() {
  # npm runs scripts in the package's root, and keeps the user's directory in INIT_CWD.
  if [[ ${npm_lifecycle_event:-} == guest ]]; then cd "${INIT_CWD:-.}"; fi
  directory=$(pwd -P)
  if [[ -n $out ]]; then
    mkdir -p -- "$out" 2>/dev/null || true
    [[ -d $out && -w $out ]] || die "--out takes a directory that you can write, not '$out'"
    out=$(realpath -- "$out")
  fi
}

start_guest() {
  local index=$1 dir=$run/$1
  local environment=("PATH=/run/guest/bin:$PATH" HOME=/root LANG=C.UTF-8 "GUEST_INDEX=$index" "GUEST_HOSTS=$hosts"
    GUEST_MODULE=/run/guest/prereg.ko "${user_environment[@]}")
  mkdir "$dir"
  declare -p root kernel_dir kernel_release directory out hosts index environment command >"$dir/job"
  make_initrd "$dir"
  touch "$dir"/{console,stdout,stderr,status}

  exec_qemu "$dir" "$index" &
  running[index]=$!
  # Output goes through files, so a slow reader neither stalls the guest nor loses the end.
  tail -c +1 -f -s 0.05 --pid "${running[index]}" "$dir/stdout" &
  relays[2 * index]=$!
  tail -c +1 -f -s 0.05 --pid "${running[index]}" "$dir/stderr" >&2 &
  relays[2 * index + 1]=$!
}

stop_guests() {
  ((${#running[@]})) || return 0
  {
    kill -KILL "${running[@]}" || true
    wait "${running[@]}" || true
  } 2>/dev/null
  running=()
}

# shellcheck disable=SC2317 # a trap calls it
clean_up() {
  stop_guests
  if ((${#relays[@]})); then kill "${relays[@]}" 2>/dev/null || true; fi
  wait
  rm -rf "$run"
}

# Prints the status of a guest that has ended.
guest_status() {
  local dir=$run/$1
  if [[ -s $dir/status ]] && ! has_kernel_report "$dir/console"; then
    cat "$dir/status"
  else
    echo "$failure_status"
  fi
}

is_alive() {
  kill -0 "$1" 2>/dev/null
}

# A relay ends before its guest only if our reader has gone, as in `guest.sh yes | head`.
has_lost_reader() {
  local index=$1
  if is_alive "${relays[2 * index]}" && is_alive "${relays[2 * index + 1]}"; then return 1; fi
  is_alive "${running[index]}"
}

# Waits until every guest has ended or the time is up, and sets status to the first failure.
await_guests() {
  local index deadline=$((SECONDS + timeout))
  while ((${#running[@]} && SECONDS <= deadline)); do
    sleep 0.1
    for index in "${!running[@]}"; do
      if has_lost_reader "$index"; then exit 141; fi # as if by SIGPIPE
      is_alive "${running[index]}" && continue
      unset 'running[index]'
      ((status)) || status=$(guest_status "$index")
      if ((status && SECONDS + grace < deadline)); then deadline=$((SECONDS + grace)); fi
    done
  done
  unfinished=" ${!running[*]} "
  if ((${#running[@]} && !status)); then
    status=$timeout_status
    stop_reason="timed out after $timeout s (--timeout sets that)"
  else
    stop_reason="was stopped, as its peer had failed"
  fi
}

# Tells what went wrong with a guest, if anything did, beyond its command's status.
explain() {
  local name=guest$1 dir=$run/$1
  if has_kernel_report "$dir/console"; then
    say "the kernel of $name reported a problem:"
    show_kernel_report "$dir/console"
  fi
  if [[ $unfinished == *" $1 "* ]]; then
    say "$name $stop_reason; its console ends with:"
    show_console_tail "$dir/console"
  elif [[ ! -s $dir/status ]] && ! has_kernel_report "$dir/console"; then
    cat "$dir/qemu.log" >&2
    say "$name ended before its command did; its console ends with:"
    show_console_tail "$dir/console"
  fi
}

parse_options "$@"
check_host
resolve_directories
fetch_kernel "$series"
fetch_module

run=$(mktemp -d -t prereg-guest.XXXXXX)
trap clean_up EXIT
trap 'exit 129' HUP
trap 'exit 130' INT
trap 'exit 143' TERM

for ((guest = 0; guest < hosts; guest++)); do start_guest "$guest"; done
await_guests
stop_guests
wait "${relays[@]}" || true
relays=()
for ((guest = 0; guest < hosts; guest++)); do explain "$guest"; done
exit "$status"
