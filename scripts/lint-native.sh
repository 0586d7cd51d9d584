#!/bin/bash
# Usage: lint-native.sh [core|verbs|lwk]...
# Runs clang-tidy on directories of native/, by default on all. It compiles nothing.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
source "$(dirname "$0")/lib/common.sh"
cd "$root"

(($#)) || set -- verbs core lwk
headers=$(dirname "$(dirname "$(node -p process.execPath)")")/include/node
[[ -f $headers/node_api.h ]] || die "this needs a Node that has its headers in include/node, as those from nodejs.org do"

scratch=$(mktemp -d -t prereg-tidy.XXXXXX)
trap 'rm -rf "$scratch"' EXIT
cmake -S native -B "$scratch" -DNODE_INCLUDE_DIR="$headers" >/dev/null

sources=()
for directory; do
  sources+=("$scratch/UnifiedSource-$directory.cc")
  [[ -f ${sources[-1]} ]] || die "the directories are core, verbs and lwk, not '$directory'"
done
printf '%s\0' "${sources[@]}" | xargs -0 -n 1 -P 2 clang-tidy -p "$scratch" --config-file=.clang-tidy --quiet
