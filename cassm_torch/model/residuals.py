"""What a model leaves of the data, from which its error bars are set.

Neurons are always predicted from the other neurons here, so that a neuron's own noise can't pass
for signal.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from cassm_torch import shards
from cassm_torch.data.batches import Batches
from cassm_torch.inference.beliefs import ALL, Moments
from cassm_torch.model.state_space import N_FOLDS, StateSpaceModel

_TILE_VALUES = 2**17  # a few such arrays fit in a core's cache


class Tile(NamedTuple):
    """Some hidden neurons in some trials."""

    neurons: slice
    signal: Moments
    y: Float[Tensor, "trial time neuron"]


class ResidualSums(NamedTuple):
    """Sums for each neuron. `excess` / `weight` estimates the signal variance that is missed."""

    observed: Tensor
    expected: Tensor
    excess: Tensor
    weight: Tensor
    squares: Tensor  # of the terms of `excess`
    scatter: Tensor  # squared residuals, beyond the expected count and the signal's variance
    rate_squares: Tensor


def hidden_tiles(model: StateSpaceModel, batches: Batches) -> Iterator[Tile]:
    engines = [model.engine(for_scoring=True) for _ in range(N_FOLDS)]
    for batch in batches():
        batch = batch.to(model.device)
        n_trials, n_bins, n_neurons = batch.y.shape
        span = N_FOLDS * max(16, _TILE_VALUES // (n_trials * n_bins))
        for fold in range(min(N_FOLDS, n_neurons)):
            for part in model.predict_hidden(batch, fold, engines[fold], refine=model.blends):
                for start in range(fold, n_neurons, span):
                    neurons = slice(start, start + span, N_FOLDS)
                    signal = part.moments(ALL, ALL, neurons)
                    if part.private is not None:
                        signal = model.likelihood.widened(signal, part.private[..., neurons])
                    yield Tile(neurons, signal, batch.y[..., neurons][part.trials])


def residual_sums(model: StateSpaceModel, batches: Batches) -> ResidualSums:
    """Noise is white, so the residuals of adjacent bins covary only through signal.

    What exceeds the posterior variance is signal that the model doesn't represent.
    """
    likelihood = model.likelihood
    sums = model.unmodelled.new_zeros(7, model.sizes.n_neurons, dtype=torch.float64)
    for neurons, signal, y in hidden_tiles(model, batches):
        seen = ~y.isnan()
        pairs = seen[:, 1:] & seen[:, :-1]
        mean, variance = likelihood.moments(signal, neurons)
        slope = likelihood.slope(signal.mean, neurons)
        residual = (y - mean).nan_to_num_(0.0) / slope.mean((0, 1))
        slope = slope / slope.mean((0, 1))
        lagged, weight = residual[:, 1:] * residual[:, :-1], slope[:, 1:] * slope[:, :-1] * pairs
        excess = lagged - weight * signal.variance[:, 1:]
        scatter = ((y - mean).square() - mean - variance).nan_to_num_(0.0)
        terms = y.nan_to_num(0.0), mean * seen, excess, weight, lagged.square(), scatter
        for total, term in zip(sums, (*terms, (mean.square() + variance) * seen), strict=True):
            total[neurons] += term.sum((0, 1))
    return ResidualSums(*sums)


def measure_unmodelled(model: StateSpaceModel, batches: Batches) -> ResidualSums:
    """Add the signal that is left in the residuals to the error bars."""
    model.unmodelled.zero_()
    spikes, _, excess, weight, squares, *_ = sums = residual_sums(model, batches)
    usable = (weight > 0) & (spikes != 0) & (squares > 0)
    if shards.anywhere(usable.any()):
        estimate = _pooled((excess / weight)[usable], (squares / weight.square())[usable])
        model.unmodelled[usable] = estimate.clamp(min=0).to(model.unmodelled.dtype)
    return sums


def widen_to_validation(model: StateSpaceModel, batches: Batches) -> None:
    """With far more neurons than bins, the modes fit training residuals that they can't predict."""
    sums = residual_sums(model, batches)
    missed = shards.total(sums.excess.sum() - sums.weight @ model.own_variance().double())
    error = _sum(sums.squares).sqrt()
    if shards.n_all(model.sizes.n_neurons) <= shards.largest(model.n_observed.max()):
        missed = missed - 3 * error  # Bursts pass for signal here, so only a sure excess counts.
    elif missed < 2 * error:
        return
    model.unmodelled += missed.clamp(min=0) / _sum(sums.weight).clamp(min=1e-30)


def _pooled(estimate: Tensor, error_variance: Tensor) -> Tensor:
    """Shrink noisy estimates towards their common mean (DerSimonian and Laird's random effects)."""
    # A neuron with hardly an event has a tiny sample variance, but knows no more for that.
    error_variance = error_variance.clamp(min=shards.median(error_variance) / 4)
    weight = error_variance.reciprocal()
    deviation = estimate - _sum(weight * estimate) / _sum(weight)
    surplus = _sum(weight * deviation.square() - 1) + 1
    spread = (surplus / _sum(weight)).clamp(min=0)
    weight = (error_variance + spread).reciprocal()
    common = _sum(weight * estimate) / _sum(weight)
    return common + spread * weight * (estimate - common)


def _sum(values: Float[Tensor, " neuron"]) -> Tensor:
    return shards.total(values.sum())
