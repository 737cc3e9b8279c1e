"""The diagonal of the inverse of a path's precision (Pnevmatikakis et al. 2012, appendix D)."""

import torch
from torch import Tensor

from cassm_torch.errors import InputError
from cassm_torch.kalman.structured.prior import prior_covariances
from cassm_torch.kalman.structured.structure import SMALL, times
from cassm_torch.kalman.structured.tridiagonal import Factorisation, Path
from cassm_torch.operators.spectral import energy_basis


def marginal_variances(system: Factorisation) -> Path:
    """Exact at an energy of 1. Below that, truncation can only make them too large."""
    transition = system.prior.transition
    dense = isinstance(transition, Tensor) and transition.ndim == 2
    if system.energy == 1 and (dense or transition.shape[0] <= SMALL):
        return _by_sums(system)
    return _by_downdates(system)


def _by_sums(system: Factorisation) -> Path:
    """Carry the whole covariance forward. No prior is subtracted from, so it may grow freely."""
    prior, variances = system.prior, []
    identity = torch.eye(len(system.roots[0])).to(system.roots[0])
    covariance = torch.zeros_like(identity)
    for step, root in enumerate(system.roots):
        shock = times(prior.shock_covariance(step), identity)
        kept = identity - shock @ root @ root.mT
        carried = times(prior.transition, times(prior.transition, covariance).mT)
        covariance = kept @ (shock + carried @ kept.mT)
        variances.append(covariance.diagonal().clone())
    return torch.stack(variances)


def _by_downdates(system: Factorisation) -> Path:
    """Meet the pivots, which hold the later data, with a low-rank filter of the earlier data."""
    prior, n_steps, variances = system.prior, len(system.roots), []
    priors = prior_covariances(prior.transition, prior.noise, prior.initial, n_steps)
    root = system.roots[0][:, :0]
    for step, (covariance, before) in enumerate(priors):
        columns = now = system.evidence[step]
        if step + 1 < n_steps:
            columns = torch.cat([now, times(prior.reverse, system.roots[step + 1])], dim=1)
        cross = times(covariance, columns) - root @ (root.mT @ columns)
        inner = columns.mT @ cross
        inner.diagonal().add_(1)
        factor, failed = torch.linalg.cholesky_ex(inner)
        gain = torch.linalg.solve_triangular(factor, cross.mT, upper=False).mT
        variances.append(before - root.square().sum(1) - gain.square().sum(1))
        floor = torch.finfo(before.dtype).eps ** 0.75 * before
        if failed or not (variances[-1] >= floor).all():
            raise InputError(
                f"The variances at step {step} are lost to rounding: the prior's are too much "
                "larger. Use float64, a stable transition with a narrower prior, or rts_smoother."
            )
        # The factor is triangular, so the leading columns are the gain of this step's data alone.
        root = torch.cat([root, gain[:, : now.shape[1]]], dim=1)
        root = times(prior.transition, root @ energy_basis(root, system.energy))
    return torch.stack(variances)
