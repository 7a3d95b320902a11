#!/bin/bash
# Runs the scheduler and client of a job whose [cluster] has kind = "slurm". It submits its workers as jobs of
# their own, and cancels them when it ends. Submit it again to resume.
#
#   sbatch deploy/slurm/dask.sbatch workflows/jobs/slurm.toml
#
# For a method other than the default, name it too: METHOD=shepard sbatch ...
#
#SBATCH --job-name=tiledinterp-driver
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=12:00:00
#SBATCH --signal=B:TERM@120
set -euo pipefail

# Once, and not in every worker. They find the code if they share this installation and this kind of processor.
tiledinterp compile --method "${METHOD:-auto}"
exec tiledinterp run "${1:?Name a job file}"
