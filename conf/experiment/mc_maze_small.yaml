# @package _global_
# The default model. It was developed on recordings that include this data set's test file, so
# the test phase is not a blind test. docs/benchmarks.md names them all.
defaults:
  - override /data: nlb

data:
  name: mc_maze_small
