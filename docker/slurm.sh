#!/bin/bash
# An adaptive run on a cluster, with Slurm and Apptainer 1.3 or newer. UNTESTED: adapt it to your site.
# docs/docker.md explains it. Submit it from a folder that all nodes share, and that holds dcp.sif:
#
#   apptainer build dcp.sif docker-daemon://dcp:latest
#   sbatch slurm.sh plate.toml
#
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=16
#SBATCH --time=02:00:00
#SBATCH --signal=TERM@120

problem=${1:?name the problem, as in: sbatch slurm.sh plate.toml}

# --mpi=pmi2 is how Slurm starts the image's MPICH.
# --sharens puts a node's ranks into one user namespace, which MPI needs to pass messages through their memory.
# --resume goes on from the last finished level, if there is one. After the time limit, submit the job again.
srun --mpi=pmi2 apptainer exec --sharens dcp.sif \
    dcp adapt "$problem" --max-cells 5000000 --output "results/$(basename "$problem" .toml)" --resume
