#!/bin/bash
# Compiles kmod/ with W=1 and sparse, for each kernel that the tests use.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
source "$(dirname "$0")/lib/common.sh"
source "$root/scripts/guest/kernel.sh"
source "$root/scripts/guest/module.sh"

read -ra kernels <<<"${PREREG_TEST_KERNELS:-6.12 6.1}"
scratch=$(mktemp -d -t prereg-lint.XXXXXX)
trap 'rm -rf "$scratch"' EXIT

for series in "${kernels[@]}"; do
  fetch_kernel "$series"
  mkdir "$scratch/$series"
  cd "$scratch/$series"
  compile_module C=1 CF=-Wsparse-error
done
