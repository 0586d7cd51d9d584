#!/bin/bash
# Usage: pack.sh              builds what an installation needs: dist, and stripped addons in prebuilds
#        pack.sh --release    the same for a tarball, whose addons must load on any Linux on x64 from RHEL 8 on
# npm runs the first as `prepare`, which is all that an installation from git runs, and the second as `prepack`.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
source "$(dirname "$0")/lib/common.sh"
source "$root/scripts/lib/conda.sh"
cd "$root"

system=$(node -p 'process.platform + "-" + process.arch')

# ship DIRECTORY
ship() {
  local addon
  rm -rf prebuilds
  mkdir -p "prebuilds/$system"
  for addon in "$1"/*.node; do strip --strip-unneeded -o "prebuilds/$system/${addon##*/}" "$addon"; done
}

prepare() {
  # There it follows prepack, whose addons must stay.
  [[ ${npm_command:-} != @(pack|publish) ]] || return 0
  # The package still installs there, and says at its first call that it needs Linux.
  [[ $system == linux-* ]] || exec tsc
  bash scripts/build.sh
  ship build/Release
}

release() {
  local compiler inputs out=build/portable
  [[ $system == linux-x64 ]] || die "a tarball is made on linux-x64, and this is $system"
  bash scripts/setup.sh build
  compiler=${PREREG_RELEASE_CXX:-$(old_glibc_compiler 12)}
  inputs=$({ echo "$compiler"; find native kmod/prereg_uapi.h package-lock.json scripts/pack.sh -type f | sort | xargs cksum; } | cksum)
  if [[ $inputs != "$(cat "$out/inputs" 2>/dev/null)" ]]; then
    say "compiling the addons for glibc 2.28"
    rm -rf "$out"
    # With a C++ runtime of their own, which no other library sees.
    CXX=$compiler LDFLAGS='-static-libstdc++ -static-libgcc -Wl,--exclude-libs,ALL' MAKEFLAGS=--silent \
      node dist/cli/main.js build --out "$out" >&2
    echo "$inputs" >"$out/inputs"
  fi
  [[ -f $out/prereg_verbs.node ]] || die "the verbs addon was not built, since $compiler does not find its headers"
  bash scripts/check-symbols.sh "$out"/*.node
  ship "$out"
}

case $* in
  '') prepare ;;
  --release) release ;;
  *) die "usage: pack.sh [--release]" ;;
esac
