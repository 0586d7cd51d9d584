# shellcheck shell=bash disable=SC2154 # options.sh and kernel.sh set the variables
# The virtual machine.

kernel_arguments=(
  console=ttyS0 loglevel=5 printk.devkmsg=on # warnings and worse reach the host, all of them
  oops=panic panic=-1                        # with -no-reboot, a crash ends QEMU
  softlockup_panic=1                         # and so does a processor that is stuck
  maxcpus=1 noreplace-smp                    # init-run.sh starts the other processors, and says why
  no_ipi_broadcast=1                         # or starting one would patch code
  'cgroup.memory=nosocket,nobpf'             # as would each memory cgroup, when made and when freed
  tsc=reliable                               # or the kernel may switch to the HPET, which is slow to read
  no_timer_check                             # this check fails at random on a busy host
  mitigations=off cryptomgr.notests          # a throwaway guest has no use for what these cost
)

# A guest counts the host's TSC. On a busy host it can measure that rate wrong by a factor of nine, and all its
# timeouts with it, so we tell it. On x86, BogoMIPS is twice the rate in MHz.
clock_argument() {
  awk '$1 == "bogomips" { printf "tsc_early_khz=%d", $3 * 500; exit }' /proc/cpuinfo
}

# exec_qemu DIR INDEX: becomes a guest that boots DIR/initrd, and writes DIR/{console,stdout,stderr,status}.
# Paths are relative to DIR, since a socket's is limited to 107 bytes.
exec_qemu() {
  local dir=$1 index=$2 port share=local,security_model=none,multidevs=remap
  local arguments=(
    -nodefaults -no-user-config -display none -no-reboot -smp "$cpus" -m "$memory"
    -kernel "$kernel_dir/vmlinux" -initrd initrd -append "${kernel_arguments[*]} $(clock_argument) $append"
    -serial file:console
    -virtfs "$share,mount_tag=host,path=/,readonly=on"
    # Without ioeventfd, a write is in the host's file when it returns, so powering off loses nothing.
    -device 'virtio-serial-pci,ioeventfd=off,max_ports=4'
  )
  for port in stdout stderr status; do
    arguments+=(-chardev "file,id=$port,path=$port,append=on" -device "virtserialport,chardev=$port,name=$port")
  done

  if ((kvm)); then
    arguments+=(-accel kvm -cpu host)
  else
    # Emulated, `rep movsb` copies byte by byte, and a fifth level of page tables makes each TLB miss dearer.
    arguments+=(-accel 'tcg,thread=multi' -cpu 'max,erms=off,fsrm=off,la57=off')
  fi

  if [[ -n $out ]]; then
    arguments+=(-virtfs "$share,mount_tag=out,path=${out//,/,,}")
  fi

  if ((hosts == 2)); then
    arguments+=(
      -netdev "dgram,id=wire,local.type=unix,local.path=wire,remote.type=unix,remote.path=../$((1 - index))/wire"
      -device "virtio-net-pci,netdev=wire,romfile=,mac=52:54:00:00:00:0$((index + 1))"
    )
  fi

  cd "$dir" || exit
  # The parent-death signal covers what no trap can: a SIGKILL to the script.
  exec setpriv --pdeathsig KILL qemu-system-x86_64 "${arguments[@]}" </dev/null >qemu.log 2>&1
}
