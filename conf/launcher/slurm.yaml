# @package _global_
# One SLURM job for each run of a sweep. Change a value with hydra.launcher.KEY=VALUE.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  # Without --multirun the run would otherwise start on the login node.
  mode: MULTIRUN
  launcher:
    partition: null
    account: null
    gres: gpu:${hydra.launcher.tasks_per_node}  # null on a CPU node
    nodes: ${oc.select:trainer.num_nodes,1}
    tasks_per_node: ${trainer.devices}
    cpus_per_task: 4
    mem_gb: 32
    timeout_min: 240
    signal_delay_s: 120
    # submitit itself requeues a job that is signalled before or after training.
    max_num_timeout: 20
    # srun's --wait=0. A site's WaitTime would end the first task while it writes the results.
    setup: [export SLURM_WAIT=0]
    stderr_to_stdout: true
    name: cassm
    submitit_folder: ${hydra.sweep.dir}/%j
