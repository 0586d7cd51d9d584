# shellcheck shell=bash disable=SC2154 # kernel.sh, module.sh and common.sh set the variables
# The guest's initial file system: busybox, the two stages of init, kernel modules, and the job.

# Every boot needs these. Any other module is a modprobe away in the guest.
boot_modules=(virtio_pci virtio_console virtio_net 9pnet_virtio 9p overlay dummy crc32_generic ib_uverbs rdma_ucm rdma_rxe)

# Decompresses the modules, since the host does that faster, and numbers them in the order of loading.
collect_modules() {
  local file count=100
  modprobe --config /dev/null --dirname "$kernel_dir/root" --set-version "$kernel_release" \
    --show-depends --all "${boot_modules[@]}" |
    sed -n 's/^insmod \(.*\.ko[.a-z]*\) *$/\1/p' | awk '!seen[$0]++' |
    while IFS= read -r file; do
      count=$((count + 1))
      xz -dcf "$file" >"$count-$(basename "$file" .xz)"
    done
}

# make_initrd DIR: packs DIR/job and all the rest into DIR/initrd.
make_initrd() {
  local dir=$1 modules
  modules=$kernel_dir/modules-$(cksum <<<"${boot_modules[*]}" | cut -d' ' -f1)
  cached "$modules" collect_modules

  mkdir -p "$dir/tree/bin"
  cp "$(command -v busybox)" "$dir/tree/bin/busybox"
  cp -r "$modules" "$dir/tree/modules"
  install -m 755 "$root/scripts/guest/init-mount.sh" "$dir/tree/init"
  cp "$root/scripts/guest/init-run.sh" "$dir/job" "$module_file" "$dir/tree"
  (cd "$dir/tree" && find . | busybox cpio -o -H newc -R 0:0 2>/dev/null) >"$dir/initrd"
}
