"""The covariance of the state before any data, step by step (the papers' C₀,ₜ)."""

from collections.abc import Iterator
from itertools import repeat

import torch
from torch import Tensor

from cassm_torch.kalman.model import Matrix
from cassm_torch.kalman.structured.structure import (
    as_operator,
    diagonal,
    memory,
    probes,
    propagate,
    times,
)
from cassm_torch.operators.propagated import PropagatedOperator


def agree(left: Tensor, right: Tensor, variances: Tensor) -> bool:
    """Whether two covariances' products with the probes differ by rounding alone, in every row."""
    scale = (variances * variances.max()).sqrt()[:, None]
    return bool(((left - right).abs() <= 32 * torch.finfo(left.dtype).eps * scale).all())


def prior_covariances(
    transition: Matrix, noise: Matrix, initial: Matrix, n_steps: int
) -> Iterator[tuple[Matrix, Tensor]]:
    """Each step's covariance and its diagonal. At equilibrium the same object is repeated."""
    columns = probes(initial)
    pulled = times(as_operator(transition).mT, columns)
    covariance = initial
    for step in range(n_steps):
        variances = diagonal(covariance)
        following = times(transition, times(covariance, pulled)) + times(noise, columns)
        if agree(following, times(covariance, columns), variances):
            yield from repeat((covariance, variances), n_steps - step)
            return
        compact = propagate(transition, covariance, noise)
        if compact is None:
            yield from _lazy(transition, noise, covariance, n_steps - step)
            return
        yield covariance, variances
        covariance = compact


def _lazy(
    transition: Matrix, noise: Matrix, initial: Matrix, n_steps: int
) -> Iterator[tuple[Matrix, Tensor]]:
    step, added, start = map(as_operator, (transition, noise, initial))
    # Squared rounding error, since the start may be far wider than the equilibrium.
    last = min(2 * memory(transition, n_steps), n_steps - 1)
    for count, variances in enumerate(PropagatedOperator(step, added, start, last).diagonals()):
        pair = PropagatedOperator(step, added, start, count), variances
        yield pair
    yield from repeat(pair, n_steps - 1 - last)
