#!/bin/bash
# What only two hosts can show, in one boot:
#   npm run guest -- --hosts 2 bash test/two-hosts/checks.sh [PART_OF_A_NAME]
# To add a check, append a line below.
set -euo pipefail
cd "$(dirname "$0")/../.."

# Both guests join Slurm, which then runs this script again on the first.
[[ -n ${SLURM_CONF:-} ]] || exec bash test/support/slurm.sh 2 bash test/two-hosts/checks.sh "$@"

wanted=${1:-}
passed=0
failed=0

# check NAME RANKS_PER_HOST PATTERN COMMAND...: the job must succeed, and its output match the regular expression.
# The variable mpi names Slurm's plugin.
check() {
  local name=$1 ranks=$2 pattern=$3 start=$SECONDS status=0 output
  shift 3
  [[ $name == *"$wanted"* ]] || return 0
  output=$(timeout --kill-after 10 300 srun "--mpi=${mpi:-pmi2}" --nodes 2 --ntasks-per-node "$ranks" "$@" 2>&1) || status=$?
  if ((status == 0)) && [[ $output =~ $pattern ]]; then
    echo "passed: $name ($((SECONDS - start)) s)"
    passed=$((passed + 1))
  else
    printf 'FAILED: %s\nWanted status 0 and /%s/, and got status %d and:\n%s\n' "$name" "$pattern" "$status" "$output"
    failed=$((failed + 1))
  fi
}

serial='on 2 rank\(s\): .*, as in the serial run'
measured='8 B +[0-9].*64 KiB +[0-9].*2 ranks over verbs, on 2 hosts\. Every result was right'
briefly=(--sizes '8,64KiB' --iterations 1)

check 'two levels' 2 '^4 ranks over shm\+verbs are right$' node test/two-hosts/two-levels.js
check 'windows' 2 'windows over shm\+verbs are right' node test/two-hosts/windows.js
check 'three transports' 2 'rank 3 on guest1 goes unused.*4 ranks over shm\+verbs\+tcp are right' node test/two-hosts/mixed.js
# The second guest lists its devices backwards.
mpi=pmix check 'selftest under PMIx' 2 'mlx5_2:1; mlx5_3:1.*4 ranks on 2 hosts, over shm\+verbs.*Every byte was right' \
  bash test/strict-nic/run.sh mlx5-ib prereg selftest --transport auto --timeout 60s
check 'heat.js' 1 "$serial" node examples/heat.js 64 10
check 'gradient-descent.js' 1 "$serial" node examples/gradient-descent.js 100 10
check 'bench latency' 1 "$measured" prereg bench latency "${briefly[@]}"
check 'bench bandwidth' 1 "$measured" prereg bench bandwidth "${briefly[@]}"
check 'listen and connect' 1 '17 clients came and went' node test/two-hosts/services.js

echo "$passed passed, $failed failed"
((passed > 0 && failed == 0))
