#!/bin/bash
# A job array over realisations. Task N maps SIMULATION, a preset or a TOML file, with seed N
# into OUT/seed-N. No samples touch the disk. The other arguments are those of `hpcmap map`:
#     sbatch --array=1-100 jobs/array_realisations.sbatch lspe OUT --nside 128
#SBATCH --job-name=hpcmap-seeds
#SBATCH --array=1-4
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --threads-per-core=1
#SBATCH --mem=16G
#SBATCH --time=01:00:00
set -eo pipefail
source "${HPCMAP_SITE:-jobs/site.sh}"

simulation=${1:?give the simulation} out=${2:?give the output folder}
result=$out/seed-$SLURM_ARRAY_TASK_ID

mkdir -p -- "$out"
settings=$(hpcmap simulate "$simulation" --seed "$SLURM_ARRAY_TASK_ID" --show)
echo "$settings" >"$result.toml"
launch hpcmap map "$result.toml" --out="$result" --resume "${@:3}"
