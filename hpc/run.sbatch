#!/bin/bash
# One run. The arguments are Python's:
#     sbatch --ntasks=64 --time=2:00:00 hpc/run.sbatch run.py --mesh 2000
#SBATCH --job-name=pdaspk
#SBATCH --ntasks=64
#SBATCH --time=01:00:00
#SBATCH --output=pdaspk-%j.log
set -euo pipefail

# Load your modules and activate your environment here, unless the job inherits them from your shell.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

# LAUNCHER="srun --mpi=pmix" replaces mpiexec.
exec ${LAUNCHER:-mpiexec} -n "$SLURM_NTASKS" "${PYTHON:-python}" "${@:-run.py}"
