"""The output of spike sorters and of imaging pipelines."""
