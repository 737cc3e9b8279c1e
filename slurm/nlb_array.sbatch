#!/bin/bash
# The Neural Latents Benchmark: task i fits data set i % N with seed i / N, for N data sets.
#   sbatch --partition=P --account=A slurm/nlb_array.sbatch DATA OUTPUT [key=value ...]
# DATA holds the folders from DANDI, such as 000140. A run goes to OUTPUT/NAME/seed-SEED.
# DATASETS="mc_rtt area2_bump" in the environment picks data sets; --array=0-9 then gives 5 seeds.
# VARIANT=_paper picks the paper's model.
# On a CPU node, add --gres=none before the script's name and trainer=cpu at the end.
#SBATCH --job-name=cassm-nlb
#SBATCH --array=0-20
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

usage="usage: sbatch nlb_array.sbatch DATA OUTPUT [key=value ...]"
data=${1:?$usage}
output=${2:?$usage}
shift 2

declare -A dandisets=(
    [mc_maze]=000128 [mc_maze_large]=000138 [mc_maze_medium]=000139 [mc_maze_small]=000140
    [mc_rtt]=000129 [area2_bump]=000127 [dmfc_rsg]=000130
)
all="mc_maze mc_maze_large mc_maze_medium mc_maze_small mc_rtt area2_bump dmfc_rsg"
read -ra names <<<"${DATASETS:-$all}"
name=${names[SLURM_ARRAY_TASK_ID % ${#names[@]}]}
seed=$((SLURM_ARRAY_TASK_ID / ${#names[@]}))
dandiset=${dandisets[$name]:?is no data set. Use: $all}
folder=$output/$name${VARIANT:-}/seed-$seed

if [ -e "$folder/metrics.json" ]; then
    echo "$folder holds a finished run, which stays as it is."
    exit
fi
# Without --wait=0, a site's WaitTime ends the first task while it still writes the results.
srun --wait=0 --cpus-per-task="$SLURM_CPUS_PER_TASK" cassm-torch train "experiment=$name${VARIANT:-}" \
    trainer=gpu "data.path=$data/$dandiset" "seed=$seed" "output_dir=$folder" "$@"
