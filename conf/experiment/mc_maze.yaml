# @package _global_
# The default model. docs/benchmarks.md names the recordings that it was developed on.
defaults:
  - override /data: nlb

data:
  name: mc_maze
