#!/usr/bin/env bash
# One decomposition on several nodes. It checkpoints and requeues itself until it has finished.
#
#   sbatch --account=ACCOUNT decompose.sbatch INPUT [RANK] [options of mpiparo decompose]
#
# Submit it with mpiparo on PATH, from a folder that all nodes see. See docs/clusters.md.

#SBATCH --account=CHANGE_ME
#SBATCH --job-name=mpiparo
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=2
#SBATCH --cpus-per-task=2
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

set -euo pipefail

input=data.h5
rank=10

if [[ ${1:--} != -* ]]; then input=$1; shift; fi
if [[ ${1:-} =~ ^[0-9]+$ ]]; then rank=$1; shift; fi
name=$(basename -- "$input")
name=${RUN_NAME:-${name%.*}-rank$rank}

# Without traps, a signal would end this shell, and the job with it, before the checkpoint.
step=
trap '[[ -z $step ]] || kill -USR1 "$step" || true' USR1
trap : TERM

if [[ -z ${SLURM_MPI_TYPE:-} ]]; then
  facts=$(trap '' USR1 TERM; mpiparo doctor --json) || { echo "$facts" >&2; exit 2; }
  if [[ $facts =~ \"srun_mpi\":\ \"([^\"]+)\" ]]; then export SLURM_MPI_TYPE=${BASH_REMATCH[1]}; fi
fi

# --wait ends the step if a process dies; --kill-on-bad-exit would also act on exit code 75.
srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --kill-on-bad-exit=0 --wait=30 \
  mpiparo decompose "$input" --rank "$rank" -o "$name.h5" \
  --checkpoint "$name.checkpoint.h5" --resume "$@" &
step=$!

# A trapped signal interrupts `wait`.
while kill -0 "$step" 2>/dev/null; do wait "$step" || true; done
wait "$step" && exit
status=$?

# 75 is a checkpoint; 138 and 143 are USR1 and TERM before mpiparo could listen for them.
[[ $status =~ ^(75|138|143)$ ]] || exit "$status"
# A job that no longer runs was cancelled, or is being requeued by SLURM itself.
[[ $(squeue --noheader --jobs "$SLURM_JOB_ID" --format %T) == RUNNING ]] || exit "$status"
if ((${SLURM_RESTART_COUNT:-0} >= ${MAX_REQUEUES:-20})); then
  echo "Requeued ${SLURM_RESTART_COUNT:-0} times, and not finished. Submit again to go on." >&2
  exit "$status"
fi
echo "Requeueing job $SLURM_JOB_ID." >&2
scontrol requeue "$SLURM_JOB_ID"
exit "$status"
