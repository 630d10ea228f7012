# shellcheck shell=bash
# The settings of your site, for every template. Edit them, then:
#
#     source jobs/site.sh
#     sbatch jobs/one_node.sbatch tod/ --nside 512 --out maps/
#
# Each job reads this file again as it starts.

# What #SBATCH lines would say. sbatch takes these from the shell that has read this file.
# export SBATCH_ACCOUNT=myproject
# export SBATCH_PARTITION=compute
# export SBATCH_QOS=normal

# The site's MPI, and the PMI that it speaks: pmi2 for MPICH and its relatives, pmix for
# Open MPI, cray_shasta for cray-mpich-abi. `srun --mpi=list` shows the choice.
# module load cray-mpich-abi
export HPCMAP_PMI=${HPCMAP_PMI:-pmi2}

# The Python environment. Without this line, jobs use the hpcmap that sbatch had on its PATH.
# source "$HOME/hpcmap/.venv/bin/activate"

# Compiled kernels are kept in ~/.cache. Name another place if the nodes cannot write there.
# export NUMBA_CACHE_DIR=$SCRATCH/numba

# sbatch runs a copy of a template, which cannot find this file by its own location.
HPCMAP_SITE=$(realpath "${BASH_SOURCE[0]}")
export HPCMAP_SITE

# launch [SRUN_OPTION...] COMMAND...
# If one rank dies, --wait ends the others. --kill-on-bad-exit would too, but it can turn the
# status 75 of a checkpoint into that of a kill. Some versions of srun do not inherit -c.
# SLURM counts hardware threads as CPUs, so both the job and its steps must ask for whole cores.
launch() {
    srun --mpi="$HPCMAP_PMI" --kill-on-bad-exit=0 --wait=20 \
        --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
        --threads-per-core="${SLURM_THREADS_PER_CORE:-1}" "$@"
}

# launch_on RANKS COMMAND...
# On as few of the job's nodes as will hold them.
launch_on() {
    local nodes=$((($1 - 1) / SLURM_NTASKS_PER_NODE + 1))
    launch --nodes="$nodes" --ntasks="$1" "${@:2}"
}

# 1, 2, 4, ... and last, all the ranks of the job.
rank_counts() {
    local ranks most=$((SLURM_JOB_NUM_NODES * SLURM_NTASKS_PER_NODE))
    for ((ranks = 1; ranks < most; ranks *= 2)); do echo "$ranks"; done
    echo "$most"
}
