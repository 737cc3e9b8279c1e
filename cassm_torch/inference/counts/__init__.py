"""Inference for Poisson counts."""
