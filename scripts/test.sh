#!/bin/bash
# Usage: test.sh [--lint]
# Runs all the tests: those that need no device on the host, and the rest in guests. --lint adds the linters.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
source "$(dirname "$0")/lib/common.sh"
cd "$root"

case $* in
  '') lint=0 groups=(guest test) ;;
  --lint) lint=1 groups=(guest test lint) ;;
  *) die "the only option is --lint; for some tests alone, see CONTRIBUTING.md" ;;
esac

# A kernel that cannot be had is a failure, so a host without 6.1 has to leave it out by name.
read -ra kernels <<<"${PREREG_TEST_KERNELS:-6.12 6.1}"
# The first kernel runs every device test, and the others those that lean most on the kernel.
on_every_kernel=(test/device/{lwk,lwk-calls,transfers,link}.test.js)
of_many_processes=(test/device/{bench,failures,launchers,mpi,windows}.test.js)
mapfile -t of_one_process < <(printf '%s\n' test/device/*.test.js "${of_many_processes[@]}" | sort | uniq -u)

source "$root/scripts/lib/stages.sh"
guest=(bash scripts/guest.sh --timeout 900)

bash scripts/setup.sh "${groups[@]}"
make -s -C test/kmod
say "set up after $SECONDS s"

# The long stages come first, so that the short ones fill the gaps.
stage "device tests on kernel ${kernels[0]}" \
  "${guest[@]}" --kernel "${kernels[0]}" vitest run --project device "${of_one_process[@]}"
for kernel in "${kernels[@]:1}"; do
  stage "device tests on kernel $kernel" \
    "${guest[@]}" --kernel "$kernel" vitest run --project device "${on_every_kernel[@]}"
done
for kernel in "${kernels[@]}"; do
  stage "module tests on kernel $kernel" \
    "${guest[@]}" --kernel "$kernel" --append 'slub_debug=FZP page_poison=1' vitest run --project module
done
stage 'host tests' vitest run --project host
stage 'package tests' bash scripts/pack-test.sh tarball
if ((lint)); then stage lint bash scripts/lint.sh; fi
stage 'tooling tests' vitest run --project tooling
stage 'public surface' node scripts/api.js --check

# A guest that keeps both its processors busy is several times slower if it has to share them.
stage_slots=1
stage 'device tests of several processes' \
  "${guest[@]}" --kernel "${kernels[0]}" vitest run --project device "${of_many_processes[@]}"
stage 'two hosts' "${guest[@]}" --kernel "${kernels[0]}" --hosts 2 bash test/two-hosts/checks.sh
stage 'short soak' bash scripts/soak.sh --short
finish_stages
