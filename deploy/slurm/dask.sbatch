#!/bin/bash
# Runs the scheduler and client of a job whose [cluster] has kind = "slurm". It submits its workers as jobs of
# their own, and cancels them when it ends. Submit it again to resume.
#
#   sbatch deploy/slurm/dask.sbatch workflows/jobs/slurm.toml
#
#SBATCH --job-name=tiledinterp-driver
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=12:00:00
#SBATCH --signal=B:TERM@120
set -euo pipefail

exec tiledinterp run "${1:?Name a job file}"
