#!/bin/bash
# Weak scaling: a problem that grows, on 1, 2, 4, ... of the job's tasks. The arguments are those of pdaspk scale:
#     sbatch --ntasks=64 hpc/weak.sbatch --axes 2 run.py --mesh {250}
#SBATCH --job-name=pdaspk-weak
#SBATCH --exclusive
#SBATCH --time=01:00:00
#SBATCH --output=weak-%j.log
set -euo pipefail

# Load your modules and activate your environment here, unless the job inherits them from your shell.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
export MPI4PY_RC_THREAD_LEVEL=${MPI4PY_RC_THREAD_LEVEL:-serialized} # Some fast networks refuse mpi4py's default.

# Add up a list such as 4(x2),3, since SLURM_NTASKS may be unset or out of date. But -n limits --ntasks-per-node.
ranks=$(($(tr 'x,' '*+' <<<"${SLURM_TASKS_PER_NODE//[()]/}")))
if ((${SLURM_NTASKS_PER_NODE:-0} && ${SLURM_NTASKS:-ranks} < ranks)); then ranks=$SLURM_NTASKS; fi
counts=$ranks
for ((count = 1; count < ranks; count *= 2)); do counts+=",$count"; done
# A study needs a new folder, also when SLURM starts the job again.
folder=weak-$SLURM_JOB_ID${SLURM_RESTART_COUNT:+-$SLURM_RESTART_COUNT}
exec "${PYTHON:-python}" -m pdaspk scale --weak --ranks "$counts" --folder "$folder" --launcher "${LAUNCHER:-mpiexec}" "$@"
