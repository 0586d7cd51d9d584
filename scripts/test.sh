#!/bin/bash
# Runs all the tests: those that need no device on the host, and the rest in a guest for each kernel.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
source "$(dirname "$0")/lib/common.sh"
cd "$root"

(($# == 0)) || die "this takes no arguments; for some tests alone, see docs/guest.md"

# A kernel that cannot be had is a failure, so a host without 6.1 has to leave it out by name.
read -ra kernels <<<"${PREREG_TEST_KERNELS:-6.12 6.1}"
failed=()

# stage NAME COMMAND...: a failure does not stop the later stages, so one run shows all that is wrong.
stage() {
  local name=$1 status=0
  shift
  say "$name"
  "$@" || status=$?
  if ((status == 130)); then exit "$status"; fi # Ctrl-C
  if ((status)); then failed+=("$name"); fi
}

bash scripts/setup.sh guest test
make -s -C test/kmod

stage 'host tests' vitest run --project host
stage 'tooling tests' vitest run --project tooling
for kernel in "${kernels[@]}"; do
  stage "device tests on kernel $kernel" \
    bash scripts/guest.sh --kernel "$kernel" --timeout 1200 vitest run --project device
  stage "module tests on kernel $kernel" \
    bash scripts/guest.sh --kernel "$kernel" --append 'slub_debug=FZP page_poison=1' vitest run --project module
done

for name in "${failed[@]}"; do say "FAILED: $name"; done
((${#failed[@]} == 0))
