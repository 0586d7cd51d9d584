#!/bin/bash
# Times pool.register beside a hit in UCX's registration cache. Neither side reaches a device, so it runs natively.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
source "$(dirname "$0")/../lib/common.sh"
cd "$root"

bash scripts/setup.sh ucx
g++ -std=c++20 -O2 -Wall -Wextra -o build/ucx-cache scripts/compare/ucx_cache.cc -lucs -lucm
exec node scripts/compare/ucx.js build/ucx-cache
