#!/bin/bash
# A destriped map on many nodes. The arguments are those of `hpcmap map`, and win over these:
#     sbatch jobs/destripe.sbatch tod/ --nside 1024 --out maps/
# The solver holds every sample, and what does not fit goes through --out in each iteration.
# So take the nodes and the time from `hpcmap plan tod/ --nside 1024 --destripe auto`.
# After the time limit or a failed node, submit the same again: it goes on from the checkpoint.
#SBATCH --job-name=hpcmap-destripe
#SBATCH --nodes=8
#SBATCH --ntasks=256
#SBATCH --threads-per-core=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=08:00:00
set -eo pipefail
source "${HPCMAP_SITE:-jobs/site.sh}"

launch hpcmap map --destripe auto --checkpoint-every 1800 --resume "$@"
