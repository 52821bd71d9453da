#!/usr/bin/env bash
# Runs a case, and puts itself back in the queue until the run is finished:
#   sbatch containers/job.slurm CASE FOLDER [pdeopt's options]
#   IMAGE=pdeopt.sif sbatch containers/job.slurm CASE FOLDER      in a container
#
#SBATCH --job-name=pdeopt
#SBATCH --ntasks=8
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Two minutes before the limit, the ranks are asked for a checkpoint.
#SBATCH --signal=USR1@120
set -u

usage="usage: sbatch job.slurm CASE FOLDER [options]"
command=(pdeopt "${1:?$usage}" --out "${2:?$usage}" --resume "${@:3}")
if [[ ${IMAGE:-} ]]; then
    command=(apptainer exec "$IMAGE" "${command[@]}")
fi

# pmi2 suits MPICH, which the images hold. For Open MPI set MPI=pmix.
srun --mpi="${MPI:-pmi2}" "${command[@]}"
status=$?

# 75: stopped early, with a checkpoint.
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < ${MOST_RESTARTS:-50})); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
