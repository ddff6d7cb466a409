# Everything that differs between clusters. Edit this file, or copy it and point DKF_SITE at the copy.

ACCOUNT=${ACCOUNT:-}
PARTITION=${PARTITION:-}
TIME_LIMIT=${TIME_LIMIT:-01:00:00}
# Seconds before the limit at which a run is told to stop. Allow for one step and one checkpoint.
WARNING=${WARNING:-300}

site_modules() {
    : # for example: module load gcc openmpi python
}

# The mpich wheel needs --mpi=pmi2. With the site's MPI, use what the site documents, often plain srun.
site_launch() {
    srun --mpi=pmi2 --kill-on-bad-exit=0 "$@"
}

site_sbatch() {
    sbatch ${ACCOUNT:+--account="$ACCOUNT"} ${PARTITION:+--partition="$PARTITION"} --time="$TIME_LIMIT" "$@"
}
