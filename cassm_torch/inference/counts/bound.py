"""The evidence bound that Poisson models are trained on.

The log rate is mean + Φ z + e. The variational posterior here has a free mean, and the covariance
that the modes would have if every neuron fired at its average rate. That covariance comes from the
closed form's scalar filters, so a bin costs O(n m), and there is no Python step per bin.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from cassm_torch.inference.closed_form.scalar import WEAKEST, ScalarFilters
from cassm_torch.inference.gaps import TrialGroup
from cassm_torch.inference.separable import LinearMean
from cassm_torch.inference.temporal import TemporalKernel
from cassm_torch.operators.placement import on_host

_ITERATIONS = 50  # a cap: the tolerance ends the search
_TOLERANCE = 3e-5  # on Newton's decrement, in nats for each expected spike
LARGEST_LOG_RATE = 25.0  # its exponential can still be squared in float32


@dataclass(frozen=True)
class PoissonModes:
    """The prior of the log rates, split into what the projections see and what they skip.

    Each mode is a unit `temporal` process, plus patterns G c with c standard normal in each trial.
    `patterns` holds G's coefficients on the first regressors of the mean. Inference is quickest
    when Φᵀ diag(`average_rate`) Φ is diagonal.
    """

    loadings: Float[Tensor, "neuron mode"]  # Φ
    skipped: Float[Tensor, " neuron"]  # the variance of e
    average_rate: Float[Tensor, " neuron"]
    temporal: TemporalKernel
    bin_size: float
    patterns: Float[Tensor, "regressor mode pattern"]

    def patterns_at(self, mean: LinearMean) -> Float[Tensor, "trial time mode pattern"]:
        design = mean.design[..., : len(self.patterns)].double()
        return torch.tensordot(design, self.patterns.double(), 1)


class TypicalPosterior:
    """The modes' posterior covariance C in some trials, had every neuron its average rate."""

    def __init__(self, modes: PoissonModes, group: TrialGroup, mean: LinearMean) -> None:
        self.bins, typical = group.bins, modes.average_rate[None]
        if group.scattered is not None:
            self.bins = group.scattered.any(-1)
            typical = typical * group.scattered.sum(1) / self.bins.sum(1, keepdim=True).clamp(min=1)
        elif group.neurons is not None:
            typical = typical * group.neurons
        self.rate = typical
        self.snr = (typical @ modes.loadings.square()).double().clamp(min=WEAKEST).detach()
        self.precision = self.snr[:, None] * (1 if self.bins is None else self.bins[..., None])
        self.temporal, self.bin_size = modes.temporal, modes.bin_size
        self.patterns = modes.patterns_at(mean)
        with torch.no_grad():
            # Woodbury's identity: the patterns add `spread` spreadᵀ to the scalar smoothers' C.
            seen = self.precision[..., None] * self.patterns
            filters = ScalarFilters(self.snr, self.temporal, self.bin_size)
            self._smooth, explained = filters.smoother(mean.design.shape[1], self.bins)
            left = self.patterns
            if left.shape[-1]:
                left = left - self._stacked(self._smooth(seen.movedim(-1, 0).flatten(0, 1)))
            root = _identity_plus_root(seen.flatten(1, 2).mT @ left.flatten(1, 2))
            self.spread = torch.linalg.solve_triangular(
                root.mT, left.flatten(1, 2), upper=True, left=False
            )
            self.variance = (1 - self.snr[:, None] * explained).clamp(min=0)

    def times(self, vector: Float[Tensor, "trial time mode"]) -> Float[Tensor, "trial time mode"]:
        patterned = self.spread @ (self.spread.mT @ vector.flatten(1)[..., None])
        return self._smooth(vector) + patterned.view(vector.shape)

    def divergence(self, z: Tensor, weights: Tensor) -> Float[Tensor, " trial"]:
        """KL(N(z, C) ‖ prior), with the gradient of the prior alone. `weights` is prior⁻¹ z.

        Fisher's identity gives it: with J = `precision`, pseudo-data h = (prior⁻¹ + J) z have the
        posterior N(z, C), so ∇ E[log prior] = ∇ log p(h), which the scalar filters compute.
        """
        data = (weights + self.precision * z)[..., None]
        filters, columns, bins = self._side_by_side(
            torch.cat([data, self.precision[..., None] * self.patterns], -1)
        )
        innovation, deviation = filters.innovations(columns, bins)
        whitened = (self._stacked(innovation) * self.snr[:, None, :, None].rsqrt()).flatten(1, 2)
        gram = whitened.mT @ whitened
        root = _identity_plus_root(gram[:, 1:, 1:])
        fitted = torch.linalg.solve_triangular(root, gram[:, 1:, :1], upper=False)
        surrogate = gram[:, 0, 0] - fitted.square().sum((1, 2))
        logdet = deviation[: len(z)].log().sum((1, 2)) + root.diagonal(0, 1, 2).log().sum(1)
        variance = self.variance + self.spread.square().sum(-1).view(z.shape)
        rest = (weights * z - self.precision * variance).sum((1, 2))
        return logdet + (rest + surrogate - surrogate.detach()) / 2

    def _side_by_side(self, columns: Tensor) -> tuple[ScalarFilters, Tensor, Tensor | None]:
        """Lay a last axis out as further trials."""
        copies = columns.shape[-1]
        snr = self.snr if len(self.snr) == 1 else self.snr.repeat(copies, 1)
        bins = None if self.bins is None else self.bins.repeat(copies, 1)
        filters = ScalarFilters(snr, self.temporal, self.bin_size)
        return filters, columns.movedim(-1, 0).flatten(0, 1), bins

    def _stacked(self, trials: Tensor) -> Tensor:
        return trials.unflatten(0, (-1, len(self.patterns))).movedim(0, -1)


def _identity_plus_root(gram: Tensor) -> Tensor:
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return torch.linalg.cholesky_ex(gram + identity).L


class Approximation(NamedTuple):
    mean: Float[Tensor, "trial time mode"]  # z
    weights: Float[Tensor, "trial time mode"]  # prior⁻¹ z
    remaining: Float[Tensor, "trial time mode"]  # about how far z still is from the optimum
    typical: TypicalPosterior

    def covariance(self) -> Float[Tensor, "trial time mode mode"]:
        spread = self.typical.spread.unflatten(1, self.mean.shape[1:])
        return torch.diag_embed(self.typical.variance) + spread @ spread.mT


def expected_rate(log_rate: Tensor, group: TrialGroup) -> Tensor:
    """exp(`log_rate`), and zero where nothing was observed."""
    rate = log_rate.clamp(max=LARGEST_LOG_RATE).exp_()
    return rate if group.complete else rate * group.observed(rate)


def safe_step(change: Float[Tensor, "trial time neuron"]) -> Float[Tensor, "trial 1 1"]:
    """The share of a Newton step that lifts no log rate by more than 1, which is sure to ascend."""
    return change.amax((1, 2), keepdim=True).clamp(min=1e-12).reciprocal().double()


def _log_rate(
    modes: PoissonModes, mean: LinearMean, z: Tensor, typical: TypicalPosterior
) -> Tensor:
    """The log of the expected rate. What the patterns add to the variance is averaged over time."""
    loadings = modes.loadings
    features = torch.cat([z, typical.variance.expand_as(z) / 2, mean.design], -1).to(loadings.dtype)
    weights = torch.cat([loadings, loadings.square(), mean.coefficients], -1)
    log_rate = torch.nn.functional.linear(features, weights, modes.skipped / 2)
    if not modes.patterns.shape[-1]:
        return log_rate
    share = (typical.precision[..., :1] > 0).double().expand(*z.shape[:2], 1)
    spread = typical.spread.unflatten(1, z.shape[1:]) * share[..., None]
    average = (spread @ spread.mT).sum(1) / share.sum(1, keepdim=True).clamp(min=1)
    return log_rate + ((loadings @ average.to(loadings.dtype)) * loadings).sum(-1)[:, None] / 2


def approximate(
    modes: PoissonModes, y: Tensor, group: TrialGroup, mean: LinearMean
) -> Approximation:
    """Maximise the bound by conjugate gradients, with its covariance as the preconditioner.

    `y` is zero wherever `group` says that nothing was observed.
    """
    typical, loadings = TypicalPosterior(modes, group, mean), modes.loadings

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum((1, 2), keepdim=True)

    with torch.no_grad():
        pull = (y @ loadings).double()
        z = weights = direction = direction_weights = previous = torch.zeros_like(pull)
        previous_norm = z.new_full((len(y), 1, 1), torch.inf)
        active = previous_norm > 0
        tolerance = _TOLERANCE * y.shape[1] * modes.average_rate.sum()
        change, scratch = torch.empty_like(y), torch.empty_like(y)
        rate = expected_rate(_log_rate(modes, mean, z, typical), group)
        for iteration in range(_ITERATIONS + 1):
            gradient = pull - rate @ loadings - weights
            step = typical.times(gradient)
            # Each trial stops by itself, so its result doesn't depend on its batch. Only the host
            # can see for free that all have stopped.
            active = active & (dot(step, gradient) > tolerance)
            if iteration == _ITERATIONS or (on_host(y) and not active.any()):
                break
            # Polak and Ribière's rule, which restarts by itself.
            keep = (active * dot(step, gradient - previous) / previous_norm).clamp(min=0)
            previous, previous_norm = gradient, dot(step, gradient) + 1e-100
            direction = step + keep * direction
            direction_weights = gradient - typical.precision * step + keep * direction_weights
            torch.matmul(direction.to(y.dtype), loadings.mT, out=change)
            if not group.complete:
                change *= group.observed(y)
            bend = (
                dot(direction, direction_weights)
                + torch.mul(rate, change, out=scratch).mul_(change).sum((1, 2), keepdim=True)
                + 1e-100
            )
            size = (
                (active * dot(gradient, direction) / bend).clamp(min=0).minimum(safe_step(change))
            )
            z, weights = z + size * direction, weights + size * direction_weights
            rate *= change.mul_(size.to(y.dtype)).exp_()
    return Approximation(z, weights, step, typical)


def negative_bound(
    modes: PoissonModes, y: Tensor, group: TrialGroup, mean: LinearMean
) -> Float[Tensor, " trial"]:
    """In nats, less the log factorials of the counts. The gradient holds the posterior fixed."""
    z, weights, remaining, typical = approximate(modes, y, group, mean)
    rate = expected_rate(_log_rate(modes, mean, z, typical), group)
    features = torch.cat([z.to(y.dtype), mean.design], -1)
    columns = torch.cat([modes.loadings, mean.coefficients], -1)
    overlap = (y @ columns) * features
    misfit = rate.sum(2).double().sum(1) - overlap.double().sum((1, 2))
    # z is not quite optimal, and with many neurons that error would swamp the gradient of the
    # modes' scale. Letting z follow the parameters, by one Newton step, cancels it.
    response = columns.mT @ (typical.rate[..., None] * modes.loadings.detach())
    drift = ((features @ response) * remaining * (typical.precision > 0)).sum((1, 2))
    return misfit + typical.divergence(z, weights) + (drift - drift.detach())
