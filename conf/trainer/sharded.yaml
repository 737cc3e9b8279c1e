defaults:
  - default
  - _self_

strategy: sharded  # each rank reads and holds a share of the neurons
devices: auto  # every GPU of the node; under srun, the tasks on each node
num_nodes: 1
