#!/bin/bash
# Usage, in the guest: run.sh PROFILE COMMAND...
# Runs the command in front of the strict NIC, and fails if any of its processes has broken a rule.
set -euo pipefail

fail() {
  echo "strict-nic: $1" >&2
  exit 125
}

model=$(cd "$(dirname "$0")/../.." && pwd -P)/build/strict-nic/model.so
[[ -n ${GUEST_INDEX:-} ]] || fail "this runs only in the guest"
[[ -f $model ]] || fail "it is not built; run: make -C test/strict-nic"
(($# >= 2)) || fail "usage: run.sh mlx5-ib|mlx5-roce|mlx4|e810|bnxt-old COMMAND..."

# The processes of every user share these. The copy of the library is quicker to load than the host's file.
state=$(mktemp -d /dev/shm/strict-nic.XXXXXX)
trap 'rm -rf "$state"' EXIT
cp "$model" "$state"
touch "$state/table" "$state/violations"
chmod -R a+rwX "$state"

status=0
STRICT_NIC=$1 STRICT_NIC_STATE=$state LD_PRELOAD=$state/model.so "${@:2}" || status=$?
# A process that breaks a rule is aborted, but a test may have expected it to die.
[[ ! -s $state/violations ]] || fail "rules were broken:"$'\n'"$(sort "$state/violations" | uniq -c)"
exit "$status"
