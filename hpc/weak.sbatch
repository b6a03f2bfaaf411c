#!/bin/bash
# Weak scaling: a problem that grows, on 1, 2, 4, ... of the job's tasks. The arguments are those of pdaspk scale:
#     sbatch --ntasks=64 hpc/weak.sbatch --axes 2 run.py --mesh {250}
#SBATCH --job-name=pdaspk-weak
#SBATCH --ntasks=64
#SBATCH --exclusive
#SBATCH --time=01:00:00
#SBATCH --output=weak-%j.log
set -euo pipefail

# Load your modules and activate your environment here, unless the job inherits them from your shell.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

ranks=$SLURM_NTASKS
for ((count = 1; count < SLURM_NTASKS; count *= 2)); do ranks+=",$count"; done
exec "${PYTHON:-python}" -m pdaspk scale --weak --ranks "$ranks" --folder "weak-$SLURM_JOB_ID" \
    --launcher "${LAUNCHER:-mpiexec}" "$@"
