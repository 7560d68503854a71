#!/bin/sh
#SBATCH --ntasks=8
#SBATCH --open-mode=append
#
# Runs a worker in each task. The arguments go to the coordinator, and its status is the job's:
#
#     sbatch examples/slurm.sh --topology ring:64 --data table.csv
#
# Submit it from a folder that every host shares.
set -u
port=${NETQDSG_PORT:-7470}
out=runs/$SLURM_JOB_ID
key=$out.key
mkdir -p runs

# A requeued job keeps its id, and goes on from the checkpoint.
if [ -e "$out/run.json" ]; then
    set -- resume "$out"
else
    set -- coordinator --workers "$SLURM_NTASKS" --out "$out" "$@"
fi
netqdsg "$@" --listen "${NETQDSG_LISTEN:-0.0.0.0}:$port" --secret-file "$key" &
coordinator=$!

srun netqdsg worker --coordinator "$(hostname):$port" --secret-file "$key" &
workers=$!

# `scancel`, preemption and the time limit send TERM, at which the coordinator saves the run.
# Each TERM ends the wait early, and the job must last until the save is done.
trap 'signalled=yes; kill "$coordinator" 2> /dev/null' TERM
while :; do
    signalled=no
    wait "$coordinator"
    status=$?
    [ "$signalled" = yes ] || break
done

# After bad input the workers would go on looking for a coordinator.
[ "$status" -eq 0 ] || kill "$workers" 2> /dev/null
wait "$workers"
exit "$status"
