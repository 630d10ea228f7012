#!/bin/bash
# A map on one node. The arguments are those of `hpcmap map`:
#     sbatch jobs/one_node.sbatch tod/ --nside 512 --out maps/
#SBATCH --job-name=hpcmap
#SBATCH --nodes=1
#SBATCH --ntasks=16
#SBATCH --threads-per-core=1
#SBATCH --mem=32G
#SBATCH --time=01:00:00
set -eo pipefail
source "${HPCMAP_SITE:-jobs/site.sh}"

launch hpcmap map "$@"
