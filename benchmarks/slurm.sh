#!/bin/bash
# The 3D Krylov benchmark on a cluster, at 100,000 unknowns a rank. From the top of the checkout:
#
#   sbatch benchmarks/slurm.sh
#
#SBATCH --job-name=p2px-krylov
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
set -euo pipefail

# Load a DOLFINx that is built with the cluster's MPI here, by `module load` or `spack env activate`.
# ./run uses the one that it finds on PATH.

# The study runs at ten times --size.
./run benchmark krylov --launcher srun --ranks "$SLURM_NTASKS" --size "$((10000 * SLURM_NTASKS))" \
    --json "krylov-$SLURM_JOB_ID.json"
