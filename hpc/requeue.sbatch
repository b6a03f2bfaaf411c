#!/bin/bash
# A run that goes back into the queue until it is done. The arguments are Python's:
#     sbatch --ntasks=64 --time=4:00:00 hpc/requeue.sbatch run.py --mesh 2000
# The program calls solve(..., checkpoint=FILE), and exits with status 75 if the result is "interrupted".
#SBATCH --job-name=pdaspk
#SBATCH --time=04:00:00
#SBATCH --output=pdaspk-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
set -fuo pipefail

# Load your modules and activate your environment here, unless the job inherits them from your shell.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
export MPI4PY_RC_THREAD_LEVEL=${MPI4PY_RC_THREAD_LEVEL:-serialized} # Some fast networks refuse mpi4py's default.

# Add up a list such as 4(x2),3, since SLURM_NTASKS may be unset or out of date. But -n limits --ntasks-per-node.
ranks=$(($(tr 'x,' '*+' <<<"${SLURM_TASKS_PER_NODE//[()]/}")))
if ((${SLURM_NTASKS_PER_NODE:-0} && ${SLURM_NTASKS:-ranks} < ranks)); then ranks=$SLURM_NTASKS; fi
# srun must neither kill ranks that are about to exit, which would hide their status, nor wait for ever for a dead one.
export SLURM_KILL_BAD_EXIT=0 SLURM_WAIT=${SLURM_WAIT:-30}
# One task of an array has the array's own number, which to scontrol means every task.
job=$SLURM_JOB_ID
[ -z "${SLURM_ARRAY_TASK_ID:-}" ] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID

# Preemption begins with SIGTERM to the job's steps, at which Open MPI 4's daemons would kill their ranks.
if command -v orted >/dev/null && env --block-signal=TERM true 2>/dev/null; then
    export OMPI_MCA_orte_launch_agent=${OMPI_MCA_orte_launch_agent:-env --block-signal=TERM orted}
fi
# On one node mpiexec makes no step, so an idle one listens in its place.
if [[ $SLURM_JOB_NUM_NODES = 1 && ${LAUNCHER:-} != *srun* ]]; then
    { srun --overlap --ntasks=1 --mpi=none sleep infinity; [ $? = 143 ] && kill -USR1 $$; } &>/dev/null &
fi

# LAUNCHER="srun --mpi=pmix" replaces mpiexec. It runs in the background, so that the shell can pass on the warning.
${LAUNCHER:-mpiexec} -n "$ranks" "${PYTHON:-python}" "${@:-run.py}" &
launcher=$!
was_warned=false
trap 'was_warned=true; was_woken=true; kill -USR1 "$launcher"' USR1
was_woken=true
while $was_woken; do # A signal ends the wait, but not the run.
    was_woken=false
    wait "$launcher"
    status=$?
done

# SLURM does not requeue a job that ends in its grace time, even if the signal killed it.
is_preempted() { [[ $(squeue --noheader --jobs="$job" --Format=PreemptTime) = [0-9]* ]]; }

# After a warning, a clean exit may be a program that does not say 75. If it was done, the next run is brief.
if [ "$status" = 75 ] || { $was_warned && [ "$status" = 0 ]; } || is_preempted; then
    restarts=${SLURM_RESTART_COUNT:-0}
    if [ "$restarts" -ge "${MAX_RESTARTS:-100}" ]; then
        echo "not done after $restarts restarts; submit the job again to go on" >&2
        exit 75
    fi
    echo "interrupted, so job $job goes back into the queue"
    exec scontrol requeue "$job"
fi
exit "$status"
