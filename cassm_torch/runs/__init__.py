"""A run of `train`: its folder, log, record, checkpoints and signals."""
