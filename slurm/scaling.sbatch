#!/usr/bin/env bash
#SBATCH --job-name=dkf-scaling
#SBATCH --exclusive
# A strong or weak scaling study in one allocation; submit it with slurm/submit.
# Arguments: CASE DIR RANKS [options of dkf-mpi scale, such as --weak]
source "${DKF_SITE:?submit this script with slurm/submit}"
site_modules
case=$1 folder=$2 ranks=$3
shift 3

# Left to itself, srun spreads even two ranks over all nodes of the job.
launch='source "$DKF_SITE"; srun() { command srun --nodes="$0" "$@"; }; site_launch "$@"'
"$DKF_COMMAND" scale "$case" -o "$folder" --ranks "$ranks" --launcher "bash -c '$launch' {nodes}" "$@"
