#!/bin/bash
# Usage: race.sh [--only SUITES] [--contenders NAMES] [--sizes SIZES] [--rounds N] [--json FILE]
#                [--plot FILE] [--summary] [--from FILES]
# Installs Open MPI, MPICH, mpi4py and perftest, and races this library against them.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
source "$(dirname "$0")/lib/common.sh"
export INIT_CWD=${INIT_CWD:-$PWD}
cd "$root"

bash scripts/setup.sh guest race
exec node scripts/race/main.js "$@"
