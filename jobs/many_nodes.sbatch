#!/bin/bash
# An Nside 2048 map on many nodes. The arguments are those of `hpcmap map`, and win over these:
#     sbatch jobs/many_nodes.sbatch tod/ --out maps/
# `hpcmap plan` says what to ask for. If a node fails, submit the same again: it goes on from
# the last checkpoint.
#SBATCH --job-name=hpcmap-2048
#SBATCH --nodes=8
#SBATCH --ntasks=256
#SBATCH --threads-per-core=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=04:00:00
set -eo pipefail
source "${HPCMAP_SITE:-jobs/site.sh}"

launch hpcmap map --nside 2048 --checkpoint-every 1800 --resume "$@"
