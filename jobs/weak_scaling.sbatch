#!/bin/bash
# Weak scaling: on N = 1, 2, 4, ... ranks, write SIMULATION (a preset or a TOML file) at N times
# its sample rate, map the files into OUT/ranks-N, and delete them. They take about 40 bytes a
# pair-sample. The other arguments are those of `hpcmap map`:
#     sbatch jobs/weak_scaling.sbatch demo OUT --nside 64
#     python benchmarks/plot_scaling.py --weak OUT/ranks-* --out weak.png
#SBATCH --job-name=hpcmap-weak
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --threads-per-core=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=04:00:00
set -eo pipefail
source "${HPCMAP_SITE:-jobs/site.sh}"

simulation=${1:?give the simulation} out=${2:?give the output folder}

mkdir -p -- "$out"
scratch=$(mktemp -d -- "$out/data.XXXXXX")
trap 'rm -rf -- "$scratch"' EXIT

for ranks in $(rank_counts); do
    hpcmap simulate "$simulation" --show |
        LC_ALL=C awk -v n="$ranks" '$1 == "sample_rate_hz" { $3 = sprintf("%.17e", n * $3) } 1' \
            >"$scratch/survey.toml"
    launch hpcmap simulate "$scratch/survey.toml" --out="$scratch"
    if ((ranks == 1)); then
        # Not for the plot: this run compiles the kernels.
        launch hpcmap map "$scratch/tod" --out="$scratch/warm-up" "${@:3}"
    fi
    launch_on "$ranks" hpcmap map "$scratch/tod" --out="$out/ranks-$ranks" "${@:3}"
    rm -r -- "${scratch:?}"/*
done
