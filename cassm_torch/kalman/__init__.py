"""Solvers for any linear-Gaussian model."""

from cassm_torch.kalman.adjoint import log_likelihood
from cassm_torch.kalman.information import information_filter, static_estimate
from cassm_torch.kalman.model import LinearGaussianModel
from cassm_torch.kalman.rank_bounds import rank_bounds
from cassm_torch.kalman.square_root import rts_smoother, sqrt_filter
from cassm_torch.kalman.structured.lowrank import lowrank_filter, lowrank_smoother, poisson_filter
from cassm_torch.kalman.structured.newton import poisson_smoother
from cassm_torch.kalman.structured.structure import stationary_covariance
from cassm_torch.kalman.structured.thomas import block_thomas

__all__ = [
    "LinearGaussianModel",
    "block_thomas",
    "information_filter",
    "log_likelihood",
    "lowrank_filter",
    "lowrank_smoother",
    "poisson_filter",
    "poisson_smoother",
    "rank_bounds",
    "rts_smoother",
    "sqrt_filter",
    "static_estimate",
    "stationary_covariance",
]
