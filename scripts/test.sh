#!/bin/bash
# Usage: test.sh [--slow] [--lint]
# Runs the quick tests, or with --slow all the others. Those that need a device run in guests. --lint adds the linters.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
source "$(dirname "$0")/lib/common.sh"
cd "$root"

suite=quick lint=0 groups=(guest test)
for option; do
  case $option in
    --slow) suite=slow ;;
    --lint) lint=1 groups+=(lint) ;;
    *) die "the only options are --slow and --lint; for some tests alone, see CONTRIBUTING.md" ;;
  esac
done

# A kernel that cannot be had is a failure, so a host without 6.1 has to leave it out by name.
read -ra kernels <<<"${PREREG_TEST_KERNELS:-6.12 6.1}"

# The first kernel runs every device test. One that neither of these two lists names is quick, and shares the cores.
quick_alone=(test/device/model.test.js)
slow_alone=(test/device/{bench,failures,launchers,limits,mpi,scenarios,windows}.test.js)
# The other kernels run the tests that lean most on the kernel.
on_every_kernel=(test/device/{lwk,lwk-calls,transfers,verbs-transport}.test.js)

# vitest ignores a name that matches nothing.
for file in "${quick_alone[@]}" "${slow_alone[@]}" "${on_every_kernel[@]}"; do
  [[ -f $file ]] || die "$file is missing; update the lists in scripts/test.sh"
done
mapfile -t quick_shared < <(
  { find test/device -name '*.test.js' && printf '%s\n' "${quick_alone[@]}" "${slow_alone[@]}"; } | sort | uniq -u
)

source "$root/scripts/lib/stages.sh"
guest=(bash scripts/guest.sh --timeout 900)

# device_stage NAME KERNEL FILE...
device_stage() {
  stage "$1 on kernel $2" "${guest[@]}" --kernel "$2" vitest run --project device "${@:3}"
}

module_stage() {
  stage "module tests on kernel $1" \
    "${guest[@]}" --kernel "$1" --append 'slub_debug=FZP page_poison=1' vitest run --project module
}

bash scripts/setup.sh "${groups[@]}"
make -s -C test/kmod
say "set up after $SECONDS s"

# The long stages come first, so that the short ones fill the gaps.
if ((lint)); then stage lint bash scripts/lint.sh; fi
if [[ $suite == quick ]]; then
  device_stage 'device tests' "${kernels[0]}" "${quick_shared[@]}"
  for part in 1 2 3 4; do stage "host tests, part $part" vitest run --project host --shard "$part/4"; done
  stage 'public surface' node scripts/api.js --check
else
  for kernel in "${kernels[@]:1}"; do
    device_stage 'device tests' "$kernel" "${on_every_kernel[@]}"
  done
  for kernel in "${kernels[@]}"; do module_stage "$kernel"; done
  stage 'package tests' bash scripts/pack-test.sh tarball
  stage 'tooling tests' vitest run --project tooling
fi

# A guest that keeps both its processors busy is several times slower if it has to share them.
stage_slots=1
if [[ $suite == quick ]]; then
  device_stage 'device tests of several processes' "${kernels[0]}" "${quick_alone[@]}"
else
  device_stage 'device tests of several processes' "${kernels[0]}" "${slow_alone[@]}"
  stage 'two hosts' "${guest[@]}" --kernel "${kernels[0]}" --hosts 2 bash test/two-hosts/checks.sh
  stage 'short soak' bash scripts/soak.sh --short
fi
finish_stages
