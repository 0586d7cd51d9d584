#!/bin/bash
# Usage: perftest.sh BYTES DEPTH COUNT MTU, in the guest. Runs both ends of ib_write_bw, pinned as our ranks are.
set -euo pipefail
port=18515
bench=(ib_write_bw --ib-dev rxe0 --gid-index 1 --port "$port" --size "$1" --tx-depth "$2" --iters "$3" --mtu "$4"
  --perform_warm_up --CPU-freq --report_gbits --output bandwidth)

taskset --cpu-list 1 "${bench[@]}" >/dev/null &
server=$!
trap 'kill "$server" 2>/dev/null || true' EXIT
until [[ $(ss --no-header --listening --tcp --numeric "sport = $port") ]]; do
  kill -0 "$server"
  sleep 0.1
done
gigabits=$(taskset --cpu-list 0 "${bench[@]}" 127.0.0.1 | tail -n 1)
wait "$server"
awk -v bytes="$1" -v rate="$gigabits" 'BEGIN { printf "{\"bytes\":%d,\"samples\":[%.1f]}\n", bytes, 8 * bytes / rate }'
