#!/bin/bash
# Usage: pack-test.sh [VITEST_ARGUMENT...]
# Runs the package's tests, with each supported Node and the oldest supported compiler from conda-forge.
# `npm run test:slow` runs only `pack-test.sh tarball`, since `pack-test.sh git-url` compiles everything once more.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
source "$(dirname "$0")/lib/common.sh"
source "$root/scripts/lib/conda.sh"
cd "$root"

if [[ -z ${PREREG_TEST_NODES:-} ]]; then
  for major in 20 22 24 26; do
    PREREG_TEST_NODES+=${PREREG_TEST_NODES:+:}$(conda_prefix "node-$major" "nodejs=$major")/bin/node
  done
fi
PREREG_TEST_CXX=${PREREG_TEST_CXX:-$(old_glibc_compiler 10)}
export PREREG_TEST_NODES PREREG_TEST_CXX
exec vitest run --project package "$@"
