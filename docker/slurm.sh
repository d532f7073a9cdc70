#!/bin/bash
# An adaptive run on a cluster with Slurm. docs/clusters.md explains it, and says what has been tested.
# Submit it from a folder that all nodes share. Options after the problem go to `dcp adapt`:
#
#   sbatch slurm.sh plate.toml --tolerance 1e-4
#
# If that folder holds the image dcp.sif, dcp runs in it with Apptainer. Otherwise it is the dcp on PATH.
#
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=16
#SBATCH --time=02:00:00
#SBATCH --signal=TERM@120

problem=${1:?name the problem, as in: sbatch slurm.sh plate.toml}
shift

if [ -e dcp.sif ]; then
    # --sharens puts a node's ranks into one user namespace, which MPI needs to pass messages through their memory.
    program=(apptainer exec --sharens dcp.sif dcp)
elif command -v dcp > /dev/null; then
    program=(dcp)
else
    echo "slurm.sh: there is no dcp.sif in $PWD, and no dcp on PATH. Activate dcp's environment before sbatch." >&2
    exit 2
fi

# pmi2 is how Slurm starts MPICH. For Open MPI, submit with SLURM_MPI_TYPE=pmix.
# --kill-on-bad-exit ends all ranks if one dies, as the others would wait for it until the time limit.
# --resume goes on from the last finished level, if there is one. After the time limit, submit the job again.
srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --kill-on-bad-exit "${program[@]}" \
    adapt "$problem" --max-cells 5000000 --output "results/$(basename "$problem" .toml)" --resume "$@"
