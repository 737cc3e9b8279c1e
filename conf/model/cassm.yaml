# The arguments of cassm_torch.CASSM.
n_actions: 20
likelihood: auto
prior: auto
policy: auto
temporal_kernel: auto
n_timescales: 1
trial_locked: true
n_patterns: 8
spatial_kernel: matern32
n_coordinates: 8
n_features: 128
local_field: true
noise: diagonal
smoothing: 0.0
dtype: auto
traces: null  # for real values: linear, networks or "off"; null chooses by their size
learning_rate: 0.03
patience: 10
monitor: loss
