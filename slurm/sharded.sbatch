#!/bin/bash
# One run whose neurons are split over the GPUs. The arguments are those of `cassm-torch train`:
#   sbatch --partition=P --account=A --nodes=2 --ntasks-per-node=4 --gres=gpu:4 \
#       slurm/sharded.sbatch data=array data.path=y.npy data.bin_size=0.02 output_dir=runs/large
# On CPU nodes, use --gres=none, and add trainer.accelerator=cpu after the script's name.
#SBATCH --job-name=cassm
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gres=gpu:4
#SBATCH --cpus-per-task=4
#SBATCH --mem=128G
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# Without --kill-on-bad-exit, the other tasks would wait for one that has failed.
# Without --wait=0, a site's WaitTime ends the first task while it still writes the results.
srun --wait=0 --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=1 cassm-torch train \
    trainer=sharded trainer.num_nodes="$SLURM_JOB_NUM_NODES" trainer.devices="$SLURM_NTASKS_PER_NODE" "$@"
