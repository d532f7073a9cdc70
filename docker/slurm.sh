#!/bin/bash
# An adaptive run on a cluster, with Slurm and Apptainer. UNTESTED: adapt it to your site.
#
#   apptainer build dcp.sif docker-daemon://dcp:latest
#   sbatch slurm.sh plate.toml
#
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=16
#SBATCH --time=02:00:00
#SBATCH --signal=TERM@120

# The image has MPICH, which Slurm starts through PMI-2. After the time limit, submit the job again: it resumes.
srun --mpi=pmi2 apptainer exec dcp.sif dcp adapt "$1" --max-cells 5000000 --output results/cluster --resume
