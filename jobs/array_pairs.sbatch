#!/bin/bash
# A job array over pairs. Task N maps the pairs on line N of LIST, a name or a pattern, into
# OUT/pairs-N. The other arguments are those of `hpcmap map`:
#     sbatch --array=1-40 jobs/array_pairs.sbatch LIST OUT tod/ --nside 512
#SBATCH --job-name=hpcmap-pairs
#SBATCH --array=1-4
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --threads-per-core=1
#SBATCH --mem=16G
#SBATCH --time=01:00:00
set -eo pipefail
source "${HPCMAP_SITE:-jobs/site.sh}"

list=${1:?give the list of pairs} out=${2:?give the output folder}
task=$SLURM_ARRAY_TASK_ID

pairs=$(awk -v line="$task" 'NR == line { sub(/\r$/, ""); print }' <"$list")
if [[ -z ${pairs//[[:space:],]/} ]]; then
    echo "line $task of $list names no pair" >&2
    exit 2
fi
launch hpcmap map --pairs="$pairs" --out="$out/pairs-$task" --resume "${@:3}"
