#!/bin/bash
# One run. The arguments are Python's:
#     sbatch --ntasks=64 --time=2:00:00 hpc/run.sbatch run.py --mesh 2000
#SBATCH --job-name=pdaspk
#SBATCH --time=01:00:00
#SBATCH --output=pdaspk-%j.log
#SBATCH --open-mode=append
set -efuo pipefail

# Load your modules and activate your environment here, unless the job inherits them from your shell.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
export MPI4PY_RC_THREAD_LEVEL=${MPI4PY_RC_THREAD_LEVEL:-serialized} # Some fast networks refuse mpi4py's default.

# Add up a list such as 4(x2),3, since SLURM_NTASKS may be unset or out of date. But -n limits --ntasks-per-node.
ranks=$(($(tr 'x,' '*+' <<<"${SLURM_TASKS_PER_NODE//[()]/}")))
if ((${SLURM_NTASKS_PER_NODE:-0} && ${SLURM_NTASKS:-ranks} < ranks)); then ranks=$SLURM_NTASKS; fi
# srun must neither kill ranks that are about to exit, which would hide their status, nor wait for ever for a dead one.
export SLURM_KILL_BAD_EXIT=0 SLURM_WAIT=${SLURM_WAIT:-30}

# LAUNCHER="srun --mpi=pmix" replaces mpiexec.
exec ${LAUNCHER:-mpiexec} -n "$ranks" "${PYTHON:-python}" "${@:-run.py}"
