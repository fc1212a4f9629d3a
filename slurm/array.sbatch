#!/usr/bin/env bash
# One decomposition for each index of a job array. Each checkpoints and requeues itself.
#
#   sbatch --account=ACCOUNT array.sbatch INPUT [options]         the index is the rank
#   sbatch --account=ACCOUNT array.sbatch INPUT RANK [options]    the index is the seed
#
# Submit it with mpiparo on PATH. It uses threads, and needs no MPI. See docs/clusters.md.

#SBATCH --account=CHANGE_ME
#SBATCH --job-name=mpiparo
#SBATCH --array=1-8
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

set -euo pipefail

input=data.h5

if [[ ${1:--} != -* ]]; then input=$1; shift; fi
name=$(basename -- "$input")
name=${RUN_NAME:-${name%.*}}
index=$SLURM_ARRAY_TASK_ID
if [[ ${1:-} =~ ^[0-9]+$ ]]; then
  varied=(--rank "$1" --seed "$index")
  name+=-rank$1-seed$index
  shift
else
  varied=(--rank "$index")
  name+=-rank$index
fi
# One element's SLURM_JOB_ID also names the whole array.
job=${SLURM_ARRAY_JOB_ID}_$index

# Without traps, a signal would end this shell, and the job with it, before the checkpoint.
step=
trap '[[ -z $step ]] || kill -USR1 "$step" || true' USR1
trap : TERM

srun --mpi=none --ntasks=1 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
  mpiparo decompose "$input" "${varied[@]}" -o "$name.h5" \
  --checkpoint "$name.checkpoint.h5" --resume "$@" &
step=$!

# A trapped signal interrupts `wait`.
while kill -0 "$step" 2>/dev/null; do wait "$step" || true; done
wait "$step" && exit
status=$?

# 75 is a checkpoint; 138 and 143 are USR1 and TERM before mpiparo could listen for them.
[[ $status =~ ^(75|138|143)$ ]] || exit "$status"
# A job that no longer runs was cancelled, or is being requeued by SLURM itself.
[[ $(squeue --noheader --jobs "$job" --format %T) == RUNNING ]] || exit "$status"
if ((${SLURM_RESTART_COUNT:-0} >= ${MAX_REQUEUES:-20})); then
  echo "Requeued ${SLURM_RESTART_COUNT:-0} times, and not finished. Submit again to go on." >&2
  exit "$status"
fi
echo "Requeueing job $job." >&2
scontrol requeue "$job"
exit "$status"
