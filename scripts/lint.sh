#!/bin/bash
# Runs every linter, and fails if any of them did.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
source "$(dirname "$0")/lib/common.sh"
cd "$root"

# each PATHSPEC... -- XARGS_ARGUMENT...: runs a command on the files that git tracks or would add.
each() {
  local pathspecs=() file
  while [[ $1 != -- ]]; do
    pathspecs+=("$1")
    shift
  done
  shift
  git ls-files -z --cached --others --exclude-standard -- "${pathspecs[@]}" |
    while IFS= read -r -d '' file; do
      if [[ -f $file ]]; then printf '%s\0' "$file"; fi
    done | xargs -0r "$@"
}

bash scripts/setup.sh lint
failed=()

biome ci || failed+=(biome)
each '*.sh' .ci/run -- shellcheck --external-sources --source-path=. || failed+=(shellcheck)
# The module follows the kernel's style.
each '*.c' '*.cc' '*.h' ':!kmod' -- clang-format --dry-run -Werror || failed+=(clang-format)
bash scripts/lint-module.sh || failed+=(module)
bash scripts/lint-native.sh || failed+=(clang-tidy)

((${#failed[@]} == 0)) || die "FAILED: ${failed[*]}"
