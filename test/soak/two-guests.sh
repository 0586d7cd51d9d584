#!/bin/bash
# Usage, on each of two guests: two-guests.sh PART...
# The soak's parts that need two guests, so that one boot serves them all. To add a part, add a case to `job`.
set -euo pipefail
cd "$(dirname "$0")/../.."

# ranks COUNT SCRIPT: so many on each guest.
ranks() {
  timeout 300 srun --mpi=pmi2 --kill-on-bad-exit -N 2 --ntasks-per-node "$1" node "$2"
}

job() {
  case $1 in
    wire) ranks 1 test/soak/wire-rank.js ;;
    outage) ranks 2 test/soak/outage-rank.js ;;
    aborts) ranks 2 test/soak/aborts-rank.js ;;
    *) echo "two-guests.sh: there is no part $1" >&2; return 2 ;;
  esac
}

if [[ ${1:-} == --under-slurm ]]; then
  status=0
  for part in "${@:2}"; do job "$part" || status=$?; done
  exit "$status"
fi

exec bash test/support/slurm.sh 2 bash test/soak/two-guests.sh --under-slurm "$@"
