#!/bin/bash
# Usage: soak.sh [--short] [PART...]
# Kills ranks, spoils the wire and makes random calls, and checks that every promise of docs/failures.md holds.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
source "$(dirname "$0")/lib/common.sh"
cd "$root"

all_parts=(kills scaling chaos endurance kills-verbs chaos-verbs endurance-verbs busy wire outage aborts)
export SOAK_SHORT=0 SOAK_SEED=${SOAK_SEED:-1}
if [[ ${1:-} == --short ]]; then
  SOAK_SHORT=1
  shift
fi
[[ $SOAK_SEED =~ ^[0-9]{1,6}$ ]] || die "SOAK_SEED must be a number below a million"
[[ ${SOAK_SECONDS:-1} =~ ^[1-9][0-9]{0,5}$ ]] || die "SOAK_SECONDS must be a number from 1 to 999999"
for part; do
  [[ $part != *' '* && " ${all_parts[*]} " == *" $part "* ]] || die "usage: npm run soak -- [--short] [PART...], where a part is one of: ${all_parts[*]}"
done
if (($#)); then
  parts=("$@")
elif ((SOAK_SHORT)); then
  parts=(kills chaos endurance one-boot)
else
  parts=("${all_parts[@]}")
fi

guest() {
  bash scripts/guest.sh --timeout $((600 + ${SOAK_SECONDS:-0})) --env "SOAK_SHORT=$SOAK_SHORT" --env "SOAK_SEED=$SOAK_SEED" \
    --env "SOAK_SECONDS=${SOAK_SECONDS:-}" --env "SOAK_CORES=${SOAK_CORES:-}" "$@"
}

run() {
  case $1 in
    kills | scaling | chaos | endurance) node "test/soak/$1.js" ;;
    *-verbs | busy) guest node "test/soak/${1%-verbs}.js" ;;
    wire | outage | aborts) guest --hosts 2 bash test/soak/two-guests.sh "$1" ;;
    one-boot) guest --hosts 2 bash test/soak/two-guests.sh aborts wire outage ;;
  esac
}

bash scripts/setup.sh guest test
if [[ ${parts[*]} == *chaos* ]]; then
  bash scripts/setup.sh lint
  bash scripts/build.sh --dev --sanitize
fi

failed=()
for part in "${parts[@]}"; do
  status=0 started=$SECONDS
  run "$part" || status=$?
  if ((status == 130)); then exit "$status"; fi # Ctrl-C
  if ((status)); then failed+=("$part"); fi
  say "$part took $((SECONDS - started)) s"
done
for part in "${failed[@]}"; do say "FAILED: $part"; done
((${#failed[@]} == 0))
