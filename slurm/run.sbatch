#!/usr/bin/env bash
#SBATCH --job-name=dkf-run
#SBATCH --requeue
#SBATCH --open-mode=append
# Submit with slurm/submit, which asks for SIGUSR1 before the time limit. The ranks then write a checkpoint
# and exit with 75, and the job goes back into the queue. Arguments: CASE DIR [options of dkf-mpi run]
launching= warned= cancelled=
# The launcher is the child of the subshell below. SLURM itself would not find ranks that mpiexec has started.
stop_the_ranks() { [ -z "$launching" ] || pkill -USR1 -P "$launching"; }
trap 'warned=1; stop_the_ranks' USR1
trap 'cancelled=1; stop_the_ranks' TERM

source "${DKF_SITE:?submit this script with slurm/submit}"
site_modules
case=$1 folder=$2
shift 2
restarts=${SLURM_RESTART_COUNT:-0} most_restarts=${MOST_RESTARTS:-20} most_retries=${MOST_RETRIES:-2}
failures=$folder/.failures-$SLURM_JOB_ID

finish() {
    rm -f "$failures"
    [ -z "${2:-}" ] || echo "dkf-mpi: $2 Submit the same command again to go on from the last checkpoint."
    exit "$1"
}

# SLURM requeues the job of a failed node by itself, with no cap.
[ "$restarts" -le "$most_restarts" ] || finish 1 "the job has been restarted $restarts times, past MOST_RESTARTS."
[ -z "$cancelled" ] || finish 1

# Without this, srun lets the other ranks wait for a dead one until the time limit.
export SLURM_WAIT=${SLURM_WAIT:-15}
(
    trap : USR1 TERM
    [ -z "$warned" ] || exit 75
    site_launch "$DKF_COMMAND" run "$case" -o "$folder" --resume "$@"
) &
launching=$!
# A signal ends a wait, but not the launcher.
while kill -0 "$launching" 2>/dev/null; do wait "$launching"; done
wait "$launching"
status=$?
launching=

[ -z "$cancelled" ] || finish $status
case $status in
    0 | 2 | 3) finish $status ;;
    75) rm -f "$failures" ;;
    *)
        echo "dkf-mpi: the run ended with status $status. If no message says why, a rank or its node has died," \
            "as by the memory limit."
        echo $status >>"$failures"
        count=$(wc -l <"$failures")
        [ "$count" -le "$most_retries" ] || finish $status "the run has failed $count times in a row, past MOST_RETRIES."
        ;;
esac
[ "$restarts" -lt "$most_restarts" ] || finish $status "the job has been restarted $restarts times, which is MOST_RESTARTS."
echo "Requeueing; restarts so far: $restarts"
scontrol requeue "$SLURM_JOB_ID"
exit $status
