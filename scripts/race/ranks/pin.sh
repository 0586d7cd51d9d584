#!/bin/bash
# Usage: pin.sh CPU,CPU COMMAND...
# Runs a rank on its core. Every contender is pinned here, so none depends on how its launcher would bind it.
set -eu
IFS=, read -ra cpus <<<"$1"
shift
rank=${OMPI_COMM_WORLD_RANK:-$PMI_RANK}
exec taskset --cpu-list "${cpus[rank % ${#cpus[@]}]}" "$@"
