#!/bin/bash
# shellcheck disable=SC2154 # the job sets the variables
# The guest's init, second stage: adds soft-RoCE, runs the command, reports its status and powers off.
# What this script itself prints goes to the console.
set -euo pipefail
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
# shellcheck source=/dev/null
source /run/guest/job

# It is static and in memory, so it starts much faster than the host's programs.
busybox() {
  /run/guest/busybox "$@"
}

add_files() {
  busybox mkdir -p "/lib/modules/$kernel_release"
  busybox mount -o bind "$kernel_dir/root/lib/modules/$kernel_release" "/lib/modules/$kernel_release"
  busybox ln -s "$root/dist/cli/main.js" /run/guest/bin/prereg
  if [[ -n $out ]]; then
    busybox mkdir -p "$out"
    busybox mount -t 9p -o trans=virtio,version=9p2000.L,msize=512000,cache=mmap out "$out"
  fi
}

add_network() {
  echo "guest$index" >/proc/sys/kernel/hostname
  busybox rm -f /etc/hosts
  printf '%s\n' '127.0.0.1 localhost' '::1 localhost' '192.0.2.1 guest0' '192.0.2.2 guest1' >/etc/hosts
  busybox ip link set lo up
  if ((hosts == 1)); then
    busybox ip link set dummy0 name roce0
  else
    busybox ip link set eth0 name roce0
    # The default, fq_codel, drops packets under load, and that breaks busy connections.
    tc qdisc replace dev roce0 root pfifo limit 100000
  fi
  busybox ip address add "192.0.2.$((index + 1))/24" dev roce0
  busybox ip link set roce0 mtu 9000 up
  rdma link add rxe0 type rxe netdev roce0
}

# The kernel patches its own code as it boots, and as features come into use. QEMU may then keep a stale translation
# of code that another processor runs meanwhile: 6.1 hangs in it, and 6.12 dies of an int3. So they start last.
start_processors() {
  local online
  for online in /sys/devices/system/cpu/cpu[1-9]*/online; do
    if [[ -e $online ]]; then echo 1 >"$online"; fi
  done
}

# Neither command starts before both guests are on the wire.
meet_peer() {
  if ((index == 0)); then
    busybox nc -l -p 1 </dev/null
  else
    until busybox nc -w 1 guest0 1 </dev/null 2>/dev/null; do busybox sleep 0.1; done
  fi
}

# Prints the device of the virtio-serial port with the given name.
port() {
  local dir
  for dir in /sys/class/virtio-ports/*; do
    if [[ $(<"$dir/name") == "$1" ]]; then echo "/dev/${dir##*/}"; fi
  done
}

run_command() {
  local stream status=0 group=/sys/fs/cgroup/command
  # A port can be opened only once, so a pipe stands before it, and /dev/stdout works.
  for stream in stdout stderr; do
    busybox mkfifo -m 666 "/run/guest/$stream"
    busybox cat "/run/guest/$stream" >"$(port "$stream")" &
  done

  busybox mkdir "$group"
  (
    echo 0 >"$group/cgroup.procs"
    ulimit -l unlimited
    cd "$directory" || exit 125
    exec /usr/bin/env -i -- "${environment[@]}" "${command[@]}"
  ) </dev/null >/run/guest/stdout 2>/run/guest/stderr || status=$?

  # What the command left running would hold the pipes open.
  echo 1 >"$group/cgroup.kill"
  wait
  busybox sync
  echo "$status" >"$(port status)"
}

add_files
add_network
busybox insmod /run/guest/prereg.ko
if ((hosts == 2)); then meet_peer; fi
start_processors
run_command
busybox poweroff -f
