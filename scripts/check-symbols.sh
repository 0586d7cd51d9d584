#!/bin/bash
# Usage: check-symbols.sh ADDON...
# Fails if an addon needs a newer library than RHEL 8 has, or names a directory to look in.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
source "$(dirname "$0")/lib/common.sh"

# RHEL 8 has glibc 2.28 and the runtime of GCC 8, and from 8.5 on rdma-core 35.
declare -A newest=([GLIBC]=2.28 [GLIBCXX]=3.4.25 [CXXABI]=1.3.11 [GCC]=7.0.0 [IBVERBS]=1.13)

(($#)) || die "usage: check-symbols.sh ADDON..."
faults=()
for addon; do
  headers=$(objdump --private-headers "$addon")
  if grep -qE 'RPATH|RUNPATH' <<<"$headers"; then faults+=("$addon names a directory for its libraries"); fi
  while read -r needed; do
    limit=${needed%%_*}_${newest[${needed%%_*}]:-}
    if [[ $needed != *_[0-9]* || $limit == *_ ]] || ! printf '%s\n' "$needed" "$limit" | sort --check=quiet --version-sort; then
      faults+=("$addon needs $needed")
    fi
  done < <(sed -n '/^Version References/,$p' <<<"$headers" | awk '$1 ~ /^0x/ { print $4 }' | sort -u)
done
((${#faults[@]} == 0)) || die "$(printf '\n  %s' "${faults[@]}")"$'\n'"which RHEL 8 does not have"
