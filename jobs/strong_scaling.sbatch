#!/bin/bash
# Strong scaling: the same map on 1, 2, 4, ... ranks, each into OUT/ranks-N. The other
# arguments are those of `hpcmap map`:
#     sbatch jobs/strong_scaling.sbatch OUT tod/ --nside 512
#     python benchmarks/plot_scaling.py --strong OUT/ranks-* --out strong.png
#SBATCH --job-name=hpcmap-strong
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --threads-per-core=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=04:00:00
set -eo pipefail
source "${HPCMAP_SITE:-jobs/site.sh}"

out=${1:?give the output folder}

# Not for the plot: this run compiles the kernels and brings the files into the nodes' memory.
launch hpcmap map --out="$out/warm-up" "${@:2}"
rm -r -- "$out/warm-up"

for ranks in $(rank_counts); do
    launch_on "$ranks" hpcmap map --out="$out/ranks-$ranks" "${@:2}"
done
