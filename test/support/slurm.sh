#!/bin/bash
# Usage, in the guest: slurm.sh HOSTS COMMAND...
# Starts Slurm on 1 or 2 guests, runs the command on the first, and stops Slurm. For 2 ranks on each of two guests:
#   scripts/guest.sh --hosts 2 bash test/support/slurm.sh 2 srun --mpi=pmi2 -N 2 --ntasks-per-node 2 node script.js
set -euo pipefail

fail() {
  echo "slurm.sh: $1" >&2
  exit 125
}

# These daemons ask for no credentials.
[[ -n ${GUEST_INDEX:-} && -d /run/guest ]] || fail "this runs only in the guest"
[[ ${1:-} == [12] && $# -ge 2 ]] || fail "usage: slurm.sh 1|2 COMMAND..."
hosts=$1
shift

PATH+=:/usr/sbin
# The same on both guests: srun finds the PMI socket of each by its own spool directory.
state=/run/prereg-slurm
rm -rf "$state"
mkdir "$state"
export SLURM_CONF=$state/slurm.conf
printf '%s\n' CgroupPlugin=cgroup/v1 CgroupAutomount=yes >"$state/cgroup.conf"
printf '%s\n' ClusterName=prereg SlurmctldHost=guest0 SlurmUser=root AuthType=auth/none CredType=cred/none \
  ProctrackType=proctrack/pgid TaskPlugin=task/none MessageTimeout=60 SlurmdParameters=config_overrides \
  "StateSaveLocation=$state" "SlurmdSpoolDir=$state" "SlurmctldPidFile=$state/ctld.pid" "SlurmdPidFile=$state/d.pid" \
  "NodeName=guest[0-$((hosts - 1))] CPUs=64" 'PartitionName=guests Nodes=ALL Default=YES' >"$SLURM_CONF"

# Without systemd, slurmd needs version 1 of cgroups. The rest of the guest keeps version 2.
node_daemon=(unshare --mount sh -c 'mount -t tmpfs cgroups /sys/fs/cgroup && exec slurmd -D')

if ((GUEST_INDEX == 1)); then
  "${node_daemon[@]}" &>"$state/log" || fail "slurmd failed: $(<"$state/log")"
  exit
fi

slurmctld -D &>>"$state/log" &
daemons=("$!")
"${node_daemon[@]}" &>>"$state/log" &
daemons+=("$!")

stop() {
  # This is what ends the other guest's slurmd.
  if ((hosts == 2)); then scontrol shutdown || true; fi
  kill -KILL "${daemons[@]}" || true
  wait
} 2>/dev/null
trap stop EXIT

until [[ $(sinfo --noheader --states=idle --format=%D 2>/dev/null) == "$hosts" ]]; do
  ((SECONDS < 120)) || fail "Slurm did not start: $(<"$state/log")"
  sleep 0.3
done
"$@"
