#!/bin/bash
# Usage: setup.sh [GROUP...]
# Installs what is missing, then builds. The groups are in lib/packages.sh; build is always among them.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
source "$(dirname "$0")/lib/common.sh"
source "$root/scripts/lib/packages.sh"
cd "$root"

check_node() {
  local major minor
  has_command node || die "Node 20.19 or later is needed, and there is no node on the PATH"
  IFS=v. read -r _ major minor _ < <(node --version)
  ((major > 20 || (major == 20 && minor >= 19))) || die "Node 20.19 or later is needed, not $(node --version)"
}

install_node_modules() {
  # npm writes this file last, so an interrupted installation is done again.
  if [[ package-lock.json -nt node_modules/.package-lock.json ]]; then
    say "installing npm packages into node_modules"
    npm ci --ignore-scripts --include=dev --no-audit --no-fund --loglevel=warn >&2
  fi
}

(($#)) || set -- guest test
check_node
install_groups build "$@"
install_node_modules
exec bash scripts/build.sh
