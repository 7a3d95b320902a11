#!/bin/bash
# Fills one store from a job array, with no Dask scheduler. Submit it again to finish what was cut short.
#
#   sbatch --array=0-15 deploy/slurm/array.sbatch job.toml
#
# Run `srun tiledinterp compile` once after installing, or each task of the first array compiles for itself.
# To rerun only some tasks, also say how many there were: SHARDS=16 sbatch --array=3,7 ...
#
#SBATCH --job-name=tiledinterp
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=02:00:00
#SBATCH --requeue
set -euo pipefail

exec tiledinterp run "${1:?Name a job file}" --shard "$SLURM_ARRAY_TASK_ID/${SHARDS:-$SLURM_ARRAY_TASK_COUNT}"
