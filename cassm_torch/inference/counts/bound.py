"""The evidence bound that Poisson models are trained on.

The log rate is mean + Φ z + e. The variational posterior here has a free mean, and the covariance
that the modes would have if every neuron fired at its average rate. So a bin costs O(n m), and
there is no Python step per bin.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from cassm_torch.inference.counts.covariance import Covariance, typical_covariance, typical_rate
from cassm_torch.inference.counts.modes import PoissonModes
from cassm_torch.inference.gaps import TrialGroup
from cassm_torch.inference.separable import LinearMean
from cassm_torch.operators.placement import holds_values, on_host

_ITERATIONS = 50  # a cap: the tolerance ends the search
_TOLERANCE = 3e-5  # on Newton's decrement, in nats for each expected spike
_GPU_LOOKS_EVERY = 4  # iterations; asking whether all trials are done makes the host wait
LARGEST_LOG_RATE = 25.0  # its exponential can still be squared in float32


class Approximation(NamedTuple):
    mean: Float[Tensor, "trial time mode"]  # z
    weights: Float[Tensor, "trial time mode"]  # prior⁻¹ z
    remaining: Float[Tensor, "trial time mode"]  # about how far z still is from the optimum
    rate: Float[Tensor, "trial time neuron"]  # expected; zero where nothing was observed
    covariance: Covariance


def expected_rate(log_rate: Tensor, group: TrialGroup) -> Tensor:
    """exp(`log_rate`), and zero where nothing was observed."""
    rate = log_rate.clamp(max=LARGEST_LOG_RATE).exp_()
    return rate if group.complete else rate * group.mask(rate)


def safe_step(change: Float[Tensor, "trial time neuron"]) -> Float[Tensor, "trial 1 1"]:
    """The share of a Newton step that lifts no log rate by more than 1, which is sure to ascend."""
    return change.amax((1, 2), keepdim=True).clamp(min=1e-12).reciprocal().double()


def _log_rate(modes: PoissonModes, mean: LinearMean, z: Tensor, covariance: Covariance) -> Tensor:
    """The log of the expected rate. What the patterns add to the variance is averaged over time."""
    loadings = modes.loadings
    features = torch.cat([z, covariance.variance.expand_as(z) / 2, mean.design], -1)
    weights = torch.cat([loadings, loadings.square(), mean.coefficients], -1)
    log_rate = torch.nn.functional.linear(features.to(loadings.dtype), weights, modes.skipped / 2)
    if not modes.patterns.shape[-1]:
        return log_rate
    spread = covariance.spread
    share = (covariance.precision.amax(-1, keepdim=True) > 0).expand(*spread.shape[:2], 1)
    spread = (spread * share[..., None]).transpose(1, 2).flatten(2)
    average = spread @ spread.mT / share.sum(1, keepdim=True).clamp(min=1)
    return log_rate + ((loadings @ average.to(loadings.dtype)) * loadings).sum(-1)[:, None] / 2


def approximate(
    modes: PoissonModes,
    y: Tensor,
    group: TrialGroup,
    mean: LinearMean,
    covariance: Covariance,
    start: Approximation | None = None,
) -> Approximation:
    """Maximise the bound by conjugate gradients, with its covariance as the preconditioner.

    `y` is zero wherever `group` says that nothing was observed.
    """
    loadings, dtype = modes.loadings, covariance.variance.dtype
    tiny = torch.finfo(dtype).tiny ** 0.5

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum((1, 2), keepdim=True)

    with torch.no_grad():
        pull = (y @ loadings).to(dtype)
        z = weights = direction = direction_weights = previous = torch.zeros_like(pull)
        if start is not None:
            z, weights = start.mean.to(dtype), start.weights.to(dtype)
        previous_norm = z.new_full((len(y), 1, 1), torch.inf)
        active = previous_norm > 0
        n_bins = y.shape[1] if group.bins is None else group.bins.sum(1)[:, None, None]
        tolerance = _TOLERANCE * n_bins * modes.average_rate.sum()
        seen = None if group.complete else group.mask(y).to(y.dtype)
        change, scratch = torch.empty_like(y), torch.empty_like(y)
        rate = expected_rate(_log_rate(modes, mean, z, covariance), group)
        for iteration in range(_ITERATIONS + 1):
            gradient = pull - rate @ loadings - weights
            step = covariance.times(gradient)
            norm = dot(step, gradient)
            # Each trial stops by itself, so its result doesn't depend on its batch.
            active = active & (norm > tolerance)
            looks = on_host(y) or (holds_values(y) and iteration % _GPU_LOOKS_EVERY == 0)
            if iteration == _ITERATIONS or (looks and not active.any()):
                break
            # Polak and Ribière's rule, which restarts by itself.
            keep = (active * (norm - dot(step, previous)) / previous_norm).clamp(min=0)
            previous, previous_norm = gradient, norm.clamp(min=tiny)
            direction = torch.addcmul(step, keep, direction)
            direction_weights = (gradient - covariance.precision * step).addcmul_(
                keep, direction_weights
            )
            torch.matmul(direction.to(y.dtype), loadings.mT, out=change)
            if seen is not None:
                change *= seen
            bend = torch.mul(rate, change, out=scratch).mul_(change).sum((1, 2), keepdim=True)
            bend = (bend + dot(direction, direction_weights)).clamp(min=tiny)
            size = (active * dot(gradient, direction) / bend).clamp(min=0)
            size = size.minimum(safe_step(change).to(dtype))
            z, weights = z.addcmul(size, direction), weights.addcmul(size, direction_weights)
            rate *= change.mul_(size.to(y.dtype)).exp_()
    return Approximation(z, weights, step, rate, covariance)


def negative_bound(
    modes: PoissonModes, y: Tensor, group: TrialGroup, mean: LinearMean
) -> Float[Tensor, " trial"]:
    """In nats, less the log factorials of the counts. The gradient holds the posterior fixed."""
    covariance = typical_covariance(modes, group, mean)
    z, weights, remaining, _, _ = approximate(modes, y, group, mean, covariance)
    rate = expected_rate(_log_rate(modes, mean, z, covariance), group)
    features = torch.cat([z.to(y.dtype), mean.design], -1)
    columns = torch.cat([modes.loadings, mean.coefficients], -1)
    overlap = (y @ columns) * features
    misfit = rate.sum(2).double().sum(1) - overlap.double().sum((1, 2))
    # z is not quite optimal, and with many neurons that error would swamp the gradient of the
    # modes' scale. Letting z follow the parameters, by one Newton step, cancels it.
    response = columns.mT @ (typical_rate(modes, group)[..., None] * modes.loadings.detach())
    drift = ((features @ response) * remaining * (covariance.precision > 0)).sum((1, 2))
    return misfit + covariance.divergence(z, weights) + (drift - drift.detach())
