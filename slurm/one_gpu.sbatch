#!/bin/bash
# One run on one GPU. The arguments are those of `cassm-torch train`:
#   sbatch --partition=P --account=A slurm/one_gpu.sbatch data=lorenz output_dir=runs/lorenz
# On a CPU node, add --gres=none before the script's name and trainer=cpu after it.
#SBATCH --job-name=cassm
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --gres=gpu:1
#SBATCH --cpus-per-task=4
#SBATCH --mem=32G
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# SLURM sends the signal to what srun starts, not to this script.
# Without --wait=0, a site's WaitTime ends the first task while it still writes the results.
srun --wait=0 --cpus-per-task="$SLURM_CPUS_PER_TASK" cassm-torch train trainer=gpu "$@"
