#!/bin/bash
# Usage: pack.sh              builds what an installation needs: dist, and stripped addons in prebuilds
#        pack.sh --release    the same for a tarball, which must have both addons for Linux on x64
# npm runs the first as `prepare`, which is all that an installation from git runs, and the second as `prepack`.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
source "$(dirname "$0")/lib/common.sh"
cd "$root"

system=$(node -p 'process.platform + "-" + process.arch')
case $* in
  '') ;;
  --release) [[ $system == linux-x64 ]] || die "a tarball is made on linux-x64, and this is $system" ;;
  *) die "usage: pack.sh [--release]" ;;
esac

# The package still installs there, and says at its first call that it needs Linux.
[[ $system == linux-* ]] || exec tsc

bash scripts/build.sh
if (($#)) && [[ ! -f build/Release/prereg_verbs.node ]]; then
  die "the verbs addon was not built; run: rm -r build && npm run setup"
fi
rm -rf prebuilds
mkdir -p "prebuilds/$system"
for addon in build/Release/*.node; do
  strip --strip-unneeded -o "prebuilds/$system/${addon##*/}" "$addon"
done
