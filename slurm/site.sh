# Everything that differs between clusters. Edit this file, or copy it and point DKF_SITE at the copy.

ACCOUNT=${ACCOUNT:-}
PARTITION=${PARTITION:-}
TIME_LIMIT=${TIME_LIMIT:-01:00:00}
# Seconds before the limit at which a run is told to stop. Allow for one step and one checkpoint.
WARNING=${WARNING:-300}
# How often a run goes back into the queue: in all, and in a row after a failure such as a dead rank or node.
MOST_RESTARTS=${MOST_RESTARTS:-20}
MOST_RETRIES=${MOST_RETRIES:-2}
# How srun connects the ranks: pmi2 for the mpich wheel, pmix for Open MPI. `srun --mpi=list` shows the site's choices.
SRUN_MPI=${SRUN_MPI:-pmi2}

site_modules() {
    : # for example: module load gcc openmpi python
}

# Any launcher will do that passes SIGUSR1 on to the ranks, as srun and mpiexec do.
site_launch() {
    srun --mpi="$SRUN_MPI" --kill-on-bad-exit=0 --wait=15 "$@"
}

site_sbatch() {
    sbatch ${ACCOUNT:+--account="$ACCOUNT"} ${PARTITION:+--partition="$PARTITION"} --time="$TIME_LIMIT" "$@"
}
