#!/usr/bin/env bash
#SBATCH --job-name=dkf-run
#SBATCH --requeue
#SBATCH --open-mode=append
# Submit with slurm/submit, which asks for SIGUSR1 before the time limit. The ranks then write a checkpoint
# and exit with 75, and the job goes back into the queue. Arguments: CASE DIR [options of dkf-mpi run]
source "${DKF_SITE:?submit this script with slurm/submit}"
site_modules
case=$1 folder=$2
shift 2

# The signal is meant for the ranks; it must not end this script.
trap : USR1
site_launch "$DKF_COMMAND" run "$case" -o "$folder" --resume "$@"
status=$?
# scancel also makes the ranks checkpoint and exit with 75, but its SIGTERM ends this script first.
if [ $status = 75 ]; then
    echo "Requeueing; restarts so far: ${SLURM_RESTART_COUNT:-0}"
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
