#!/bin/bash
# Moves data through a pre-registered pool, then measures registration: on the host's device, or else in a guest.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
source "$(dirname "$0")/lib/common.sh"
cd "$root"

demonstration='node examples/first-transfer.js && echo && node dist/cli/main.js bench reg'

if grep -qsw ACTIVE /sys/class/infiniband/*/ports/*/state; then
  bash scripts/setup.sh build
  exec bash -c "$demonstration"
fi

bash scripts/setup.sh guest
say "this host has no active RDMA port, so this runs on soft-RoCE in an emulated guest"
exec bash scripts/guest.sh "$demonstration"
