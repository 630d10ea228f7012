#!/bin/bash
# A run that outlasts the time limit. It saves a checkpoint on SLURM's warning, requeues itself
# and goes on. The arguments are those of `hpcmap map`:
#     sbatch jobs/long_run.sbatch tod/ --nside 2048 --out maps/
#SBATCH --job-name=hpcmap-long
#SBATCH --nodes=4
#SBATCH --ntasks=128
#SBATCH --threads-per-core=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Without B:, the warning goes straight to the ranks and not to this shell. Leave enough time
# to write a checkpoint, or to solve and write the maps.
#SBATCH --signal=USR1@600
set -eo pipefail
source "${HPCMAP_SITE:-jobs/site.sh}"

most_restarts=20

status=0
launch hpcmap map --checkpoint-every 3600 --resume "$@" || status=$?

if ((status == 75)); then
    if ((${SLURM_RESTART_COUNT:-0} < most_restarts)); then
        echo "Stopped at a checkpoint; requeueing job $SLURM_JOB_ID"
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "Restarted $most_restarts times already; submit the job again to go on" >&2
    fi
fi
exit "$status"
