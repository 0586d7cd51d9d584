#!/bin/bash
# Usage: pack-test.sh [VITEST_ARGUMENT...]
# Runs the package's tests, with each supported Node from conda-forge. They are kept in the cache.
# `npm run test:slow` runs only `pack-test.sh tarball`, since `pack-test.sh git-url` compiles everything once more.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
source "$(dirname "$0")/lib/common.sh"
cd "$root"

cache=${XDG_CACHE_HOME:-$HOME/.cache}/rdma-prereg

install_node() {
  local major=$1 prefix=$2
  has_command micromamba ||
    die "Node $major is missing. Install micromamba, or list the node programs to test in PREREG_TEST_NODES, with colons"
  say "installing Node $major from conda-forge into $prefix"
  rm -rf "$prefix"
  micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge "nodejs=$major" >&2 ||
    die "Node $major did not install. Try again, or list the node programs to test in PREREG_TEST_NODES, with colons"
  touch "$prefix/complete"
}

if [[ -z ${PREREG_TEST_NODES:-}${CI:-} ]] && ! has_command micromamba; then
  say "without micromamba, the package is tested on this Node alone"
  PREREG_TEST_NODES=$(command -v node)
elif [[ -z ${PREREG_TEST_NODES:-} ]]; then
  mkdir -p "$cache"
  exec 9>"$cache/node.lock"
  flock 9
  for major in 20 22 24; do
    [[ -f $cache/node-$major/complete ]] || install_node "$major" "$cache/node-$major"
    PREREG_TEST_NODES+=${PREREG_TEST_NODES:+:}$cache/node-$major/bin/node
  done
  exec 9>&-
fi
export PREREG_TEST_NODES
exec vitest run --project package "$@"
