#!/bin/busybox sh
# shellcheck shell=dash
# The guest's init, first stage: loads modules and makes the host's files the root.
# A failure ends init, the kernel panics, and the host shows the console.
set -e

/bin/busybox --install -s /bin
mkdir /host /changes /new

for module in /modules/*.ko; do
  insmod "$module"
done

mount -t 9p -o ro,trans=virtio,version=9p2000.L,msize=512000,cache=loose host /host
mount -t tmpfs changes /changes
mkdir /changes/upper /changes/work
mount -t overlay -o lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work root /new

mount -t proc proc /new/proc
mount -t sysfs sys /new/sys
mount -t cgroup2 cgroup /new/sys/fs/cgroup
mount -t devtmpfs dev /new/dev
mkdir /new/dev/shm /new/dev/pts
mount -t tmpfs shm /new/dev/shm
mount -t devpts pts /new/dev/pts
ln -s /proc/self/fd /new/dev/fd
ln -s fd/0 /new/dev/stdin
ln -s fd/1 /new/dev/stdout
ln -s fd/2 /new/dev/stderr

# The host's /tmp and /run stay visible: the checkout, or Node, may be there.
mkdir -p /new/run/guest
mount -t tmpfs -o mode=755 guest /new/run/guest
mkdir /new/run/guest/bin
cp /bin/busybox /init-run.sh /job /prereg.ko /new/run/guest

exec switch_root /new /bin/bash /run/guest/init-run.sh
