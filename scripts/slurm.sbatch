#!/usr/bin/env bash
# An example for a cluster. It has not been run. Submit it from the clone: sbatch scripts/slurm.sbatch
#SBATCH --job-name=nlrom
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=8
#SBATCH --mem=32G
#SBATCH --time=00:30:00

# Use a DOLFINx that was built against the cluster's MPI, so that srun can start it.
spack env activate fenicsx
export OMP_NUM_THREADS=1
srun python demos/thermal_block.py --cells 1000 --output "output/$SLURM_JOB_ID"
