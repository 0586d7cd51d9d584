#!/bin/bash
# Usage: build.sh                       the addons in build/Release, and the library in dist
#        build.sh --dev [--sanitize]    the addons in build-dev, with a compile database
# Only what has changed is built again.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
source "$(dirname "$0")/lib/common.sh"
cd "$root"

# Shows a command's output only if it fails.
quietly() {
  local output
  output=$("$@" 2>&1) || die "$1 failed:"$'\n'"$output"
}

# Prints the prefix of the running Node, if its headers are there.
node_prefix() {
  local prefix
  prefix=$(dirname "$(dirname "$(node -p process.execPath)")")
  if [[ -f $prefix/include/node/node_api.h ]]; then echo "$prefix"; fi
}

build_addons() {
  local prefix inputs
  # The makefiles name the checkout, Node and the sources, which addons.gypi finds by itself.
  inputs=$({ pwd; node --version; cat native/addons.gypi; find native -name '*.cc' | sort; } | cksum)
  if [[ ! -f build/Makefile || $inputs != "$(cat build/configured 2>/dev/null)" ]]; then
    say "configuring the addons"
    prefix=$(node_prefix) # without one, node-gyp downloads the headers
    quietly node-gyp configure ${prefix:+"--nodedir=$prefix"}
    echo "$inputs" >build/configured
  fi
  # Most runs have nothing to compile, and find sees that without starting Node and make.
  if [[ -f build/compiled && -f build/Release/prereg_core.node && -f build/Release/prereg_verbs.node &&
    -z $(find native kmod/prereg_uapi.h build/configured package-lock.json -newer build/compiled -print -quit) ]]; then
    return
  fi
  say "compiling the addons"
  touch build/compiling
  MAKEFLAGS=--silent node-gyp build --jobs 2 --loglevel=silent >&2 || die "the addons did not compile"
  mv build/compiling build/compiled
}

# Replaces the files of dist one by one, so that a running test never finds one missing or half written.
update_dist() {
  local new=$1 file stale=()
  while IFS= read -r -d '' file; do
    [[ -f $new/$file ]] || stale+=("dist/$file")
  done < <(find dist -type f -printf '%P\0')

  while IFS= read -r -d '' file; do
    cmp -s "$new/$file" "dist/$file" && continue
    mkdir -p "$(dirname "dist/$file")"
    mv "$new/$file" "dist/$file"
  done < <(find "$new" -type f -printf '%P\0')

  rm -f "${stale[@]}"
  find dist -mindepth 1 -type d -empty -delete
}

# Prints one checksum of the names and contents of all files under the given paths.
checksum() {
  find "$@" -type f -print0 | sort -z | xargs -0r cksum | cksum
}

build_library() {
  local sources
  mkdir -p dist
  sources=$(checksum lib tsconfig.json package.json package-lock.json)
  [[ "$sources $(checksum dist)" == "$(cat build/library-state 2>/dev/null)" ]] && return
  say "compiling the library"
  rm -rf build/dist
  tsc --outDir build/dist >&2 || die "the library did not compile"
  if [[ -f build/dist/cli/main.js ]]; then chmod +x build/dist/cli/main.js; fi
  update_dist build/dist
  rm -rf build/dist
  echo "$sources $(checksum dist)" >build/library-state
}

build_dev() {
  local sanitize=$1 prefix
  prefix=$(node_prefix)
  [[ -n $prefix ]] || die "--dev needs a Node that has its headers in include/node, as those from nodejs.org do"
  has_command cmake || die "cmake is missing; run: npm run setup -- lint"
  export npm_config_nodedir=$prefix # or cmake-js downloads the headers
  local options=(--directory native --out build-dev --log-level error)
  quietly cmake-js configure "${options[@]}" --CDNODE_INCLUDE_DIR="$prefix/include/node" \
    --CDPREREG_SANITIZE="$sanitize" --CDCMAKE_EXPORT_COMPILE_COMMANDS=ON
  cmake-js build "${options[@]}" --parallel 2 >&2
}

# Two builds in one directory would spoil each other's files.
lock() {
  mkdir -p "$1"
  exec 9<"$1"
  flock 9
}

[[ -d node_modules ]] || die "node_modules is missing; run: npm run setup"
case $* in
  '') lock build; build_addons; build_library ;;
  --dev) lock build-dev; build_dev OFF ;;
  '--dev --sanitize' | '--sanitize --dev') lock build-dev; build_dev ON ;;
  *) die "usage: npm run build -- [--dev [--sanitize]]" ;;
esac
