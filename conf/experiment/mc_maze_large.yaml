# @package _global_
# The default model. It was developed on the recordings in docs/benchmarks.md, of which one is
# NLB's: the test file of mc_maze_small.
defaults:
  - override /data: nlb

data:
  name: mc_maze_large
