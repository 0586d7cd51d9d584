#!/bin/bash
# Usage: test.sh [--slow [--full]] [--lint]
# Runs the quick tests, or with --slow all the others. Those that need a device run in guests. --lint adds the linters.
# --full runs all the tests of ranks behind mlx5-roce too, for which CI has no time.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
source "$(dirname "$0")/lib/common.sh"
cd "$root"

suite=quick full=0 lint=0 groups=(guest test)
for option; do
  case $option in
    --slow) suite=slow ;;
    --full) full=1 ;;
    --lint) lint=1 groups+=(lint) ;;
    *) die "the only options are --slow, --full and --lint; for some tests alone, see CONTRIBUTING.md" ;;
  esac
done

# A kernel that cannot be had is a failure, so a host without 6.1 has to leave it out by name.
read -ra kernels <<<"${PREREG_TEST_KERNELS:-6.12 6.1}"

# A device test that these lists do not name is quick, and shares the cores. Those of the first list start several ranks.
of_ranks=(test/device/{failures,limits,model,mpi,scenarios,windows}.test.js)
of_commands=(test/device/{bench,launchers}.test.js)
# The connection manager sees the kernel's devices, and not those of the strict NIC.
of_rxe_alone=(test/device/listen.test.js)
quick_alone=(test/device/model.test.js)
# Between ranks, the two profiles of mlx5 differ only in their addresses.
of_ranks_on_roce=(test/device/mpi.test.js)
if ((full)); then of_ranks_on_roce=("${of_ranks[@]}"); fi

# vitest ignores a name that matches nothing.
listed=("${of_ranks[@]}" "${of_commands[@]}" "${of_rxe_alone[@]}")
for file in "${listed[@]}"; do
  [[ -f $file ]] || die "$file is missing; update the lists in scripts/test.sh"
done
mapfile -t shared < <(
  { find test/device -name '*.test.js' && printf '%s\n' "${listed[@]}"; } | sort | uniq -u
)

source "$root/scripts/lib/stages.sh"
guest=(bash scripts/guest.sh --timeout 900)

# device_stage NAME KERNEL NIC FILE...: NIC is rxe, or a profile of the strict NIC to put in front of it.
device_stage() {
  local front=()
  [[ $3 == rxe ]] || front=(bash test/strict-nic/run.sh "$3")
  stage "$1 on kernel $2, $3" "${guest[@]}" --kernel "$2" "${front[@]}" vitest run --project device "${@:4}"
}

module_stage() {
  stage "module tests on kernel $1" \
    "${guest[@]}" --kernel "$1" --append 'slub_debug=FZP page_poison=1' vitest run --project module
}

bash scripts/setup.sh "${groups[@]}"
make -s -C test/kmod
[[ $suite == quick ]] || make -s -j 2 -C test/strict-nic
say "set up after $SECONDS s"

# The long stages come first, so that the short ones fill the gaps.
if [[ $suite == quick ]]; then
  device_stage 'device tests' "${kernels[0]}" rxe "${shared[@]}" "${of_rxe_alone[@]}"
  for part in 1 2 3 4; do stage "host tests, part $part" vitest run --project host --shard "$part/4"; done
  stage 'public surface' node scripts/api.js --check
else
  # The bytes go through soft-RoCE all the same, so one run serves both a profile and the other kernel.
  device_stage 'device tests' "${kernels[0]}" mlx5-ib "${shared[@]}"
  device_stage 'device tests' "${kernels[-1]}" mlx5-roce "${shared[@]}"
  stage 'package tests' bash scripts/pack-test.sh tarball
  for kernel in "${kernels[@]}"; do module_stage "$kernel"; done
  stage 'tooling tests' vitest run --project tooling
fi
if ((lint)); then stage lint bash scripts/lint.sh; fi

# A guest that keeps both its processors busy is several times slower if it has to share them.
stage_slots=1
if [[ $suite == quick ]]; then
  device_stage 'device tests of ranks' "${kernels[0]}" rxe "${quick_alone[@]}"
else
  device_stage 'device tests of ranks' "${kernels[0]}" mlx5-ib "${of_ranks[@]}"
  device_stage 'device tests of ranks' "${kernels[0]}" mlx5-roce "${of_ranks_on_roce[@]}"
  stage 'commands, and each NIC' "${guest[@]}" --kernel "${kernels[0]}" \
    vitest run --project device --project nics "${of_commands[@]}" test/nics
  stage 'two hosts' "${guest[@]}" --kernel "${kernels[0]}" --hosts 2 bash test/two-hosts/checks.sh
  stage 'short soak' bash scripts/soak.sh --short
fi
finish_stages
