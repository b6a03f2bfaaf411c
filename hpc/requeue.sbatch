#!/bin/bash
# A run that goes back into the queue until it is done. The arguments are Python's:
#     sbatch --ntasks=64 --time=4:00:00 hpc/requeue.sbatch run.py --mesh 2000
# The program calls solve(..., checkpoint=FILE), and exits with status 75 if the result is "interrupted".
#SBATCH --job-name=pdaspk
#SBATCH --ntasks=64
#SBATCH --time=04:00:00
#SBATCH --output=pdaspk-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
set -uo pipefail

# Load your modules and activate your environment here, unless the job inherits them from your shell.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

# LAUNCHER="srun --mpi=pmix" replaces mpiexec. It runs in the background, so that the shell can pass on the warning.
${LAUNCHER:-mpiexec} -n "$SLURM_NTASKS" "${PYTHON:-python}" "${@:-run.py}" &
launcher=$!
was_warned=false
trap 'was_warned=true; was_woken=true; kill -USR1 "$launcher"' USR1
was_woken=true
while $was_woken; do # A signal ends the wait, but not the run.
    was_woken=false
    wait "$launcher"
    status=$?
done

# After a warning, a clean exit may be a program that does not say 75. If it was done, the next run is brief.
if [ "$status" = 75 ] || { $was_warned && [ "$status" = 0 ]; }; then
    restarts=${SLURM_RESTART_COUNT:-0}
    if [ "$restarts" -ge "${MAX_RESTARTS:-100}" ]; then
        echo "not done after $restarts restarts; submit the job again to go on" >&2
        exit 75
    fi
    echo "interrupted, so job $SLURM_JOB_ID goes back into the queue"
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
