"""The paper's model of counts: Gaussian noise after the Anscombe transform."""

from collections.abc import Iterable

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cassm_torch import shards
from cassm_torch.data.batches import Batch, Batches
from cassm_torch.data.recording import Recording, require_counts
from cassm_torch.inference.beliefs import Index, Moments
from cassm_torch.inference.lazy_data import Data
from cassm_torch.model.likelihoods.anscombe_inverse import UnbiasedInverse, anscombe, fixed_inverse
from cassm_torch.model.likelihoods.base import CountLikelihood, Link
from cassm_torch.model.likelihoods.gaussian import GaussianModel
from cassm_torch.model.residuals import Tile, hidden_tiles, measure_unmodelled, widen_to_validation
from cassm_torch.model.settings import ModelSettings, Sizes
from cassm_torch.model.smoothing import GaussianSmoothing
from cassm_torch.model.state_space import N_FOLDS
from cassm_torch.operators.placement import on_host
from cassm_torch.operators.precision import full_precision

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_QUADRATURE = list(zip(_NODES.tolist(), (_WEIGHTS / _WEIGHTS.sum()).tolist(), strict=True))
_SOFTNESS_GRID = (0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.45, 0.7)
_SOFTNESS_VALUES = 2**21  # ample for choosing one number


class AnscombeLikelihood(CountLikelihood):
    """Counts, smoothed if asked, then made nearly Gaussian by the Anscombe transform.

    A Gaussian signal can fall below the transform of zero. So the way back bends the unbiased
    inverse into a soft floor, `softness` times the neuron's mean rate wide, and `gain` takes out
    what that adds on average.
    """

    softness: Float[Tensor, ""]
    gain: Float[Tensor, " neuron"]

    def __init__(self, n_neurons: int, bin_size: float, smoothing: float | str) -> None:
        super().__init__(n_neurons, bin_size)
        self.smoothing: GaussianSmoothing | None = None
        if smoothing != 0:
            width = None if isinstance(smoothing, str) else smoothing / bin_size
            self.smoothing, self.rough_width = GaussianSmoothing(width), 0.5
        self.register_buffer("softness", torch.tensor(0.25))
        self.register_buffer("gain", torch.ones(n_neurons))

    def transform(self, y: Tensor) -> Tensor:
        if self.smoothing is None:
            return anscombe(y)
        return anscombe(self.smoothing(y)).masked_fill(y.isnan(), torch.nan)

    def link(self, neurons: Index) -> Link:
        smoothing, transformed = self.smoothing, super().link(neurons)
        weights = self.gain.new_ones(1) if smoothing is None else smoothing.weights()
        cached = on_host(weights) and not weights.requires_grad
        inverse = fixed_inverse(tuple(weights.tolist())) if cached else UnbiasedInverse(weights)
        width, gain = self.softness * self.mean_rate[neurons], self.gain[neurons]

        def rate(signal: Tensor) -> Tensor:
            # A hyperbola: it decays slowly, so one spike against the odds costs little.
            raw = inverse(transformed(signal))
            span = torch.hypot(raw, 2 * width) + raw.abs()
            return gain * torch.where(raw > 0, span / 2, 2 * width * (width / span))

        return rate

    def moments(self, signal: Moments, neurons: Index) -> Moments:
        link, spread = self.link(neurons), signal.variance.sqrt()
        middle = link(signal.mean)
        first, second = torch.zeros_like(middle), torch.zeros_like(middle)
        for node, weight in _QUADRATURE:
            if node != 0:
                excess = link(signal.mean + node * spread) - middle
                first, second = first + weight * excess, second + weight * excess.square()
        return Moments(middle + first, second - first.square())


class AnscombeModel(GaussianModel):
    counts, family = True, "anscombe"
    likelihood: AnscombeLikelihood

    def __init__(self, settings: ModelSettings, sizes: Sizes) -> None:
        likelihood = AnscombeLikelihood(sizes.n_neurons, sizes.bin_size, settings.smoothing)
        super().__init__(settings, sizes, likelihood)

    @classmethod
    def check_settings(cls, settings: ModelSettings) -> None:
        """Every setting goes with this likelihood."""

    @classmethod
    def check_data(cls, recording: Recording) -> None:
        require_counts(recording, "anscombe", whole=False)

    def streams(self, *, smooth: bool) -> bool:
        return self.likelihood.smoothing is None

    @property
    def loss_moves(self) -> bool:
        return self.settings.smoothing == "learned"

    def observations(self, batch: Batch) -> Data:
        return (
            super().observations(batch) if self.streams(smooth=True) else self.standardised(batch)
        )

    @full_precision
    def part_loss(self, name: str, batch: Batch) -> Tensor:
        """A learned width adds zero, with the gradient that moves the width and nothing else.

        The model's own loss falls without end as the width grows, so the width is learned from
        how well the raw counts of hidden neurons are predicted.
        """
        loss, smoothing = super().part_loss(name, batch), self.likelihood.smoothing
        if smoothing is None or not (self.loss_moves and torch.is_grad_enabled()):
            return loss
        with torch.no_grad():
            engine = self.engine(for_scoring=True)
        with smoothing.learning():
            gain, _ = self.co_smoothing(batch, 0, engine)
        width = smoothing.log_width
        (slope,) = torch.autograd.grad(gain, width)
        return loss + slope * (width.detach() - width) * N_FOLDS / batch.n_entries

    def calibrate(self, training: Batches, validation: Batches, places: np.ndarray | None) -> None:
        self.likelihood.gain.fill_(1.0)
        _choose_softness(self.likelihood, hidden_tiles(self, training))
        sums = measure_unmodelled(self, training)
        self.likelihood.gain.copy_((sums.observed + 0.5) / (sums.expected + 0.5))
        widen_to_validation(self, validation)


def _choose_softness(likelihood: AnscombeLikelihood, tiles: Iterable[Tile]) -> None:
    """The width of the soft floor that predicts counts best, once each gain has been refitted."""
    n_neurons, grid = len(likelihood.gain), _SOFTNESS_GRID
    spikes = likelihood.gain.new_zeros(n_neurons)
    expected, fit = likelihood.gain.new_zeros(len(grid), n_neurons), spikes.new_zeros(len(grid))
    seen = 0
    for neurons, signal, y in tiles:
        if seen > _SOFTNESS_VALUES:
            if shards.held():
                continue  # the other ranks wait for this one in every batch
            break
        counts = y.nan_to_num(0.0).to(spikes.dtype)
        spikes[neurons] += counts.sum((0, 1))
        for index, softness in enumerate(grid):
            likelihood.softness.fill_(softness)
            rate = likelihood.moments(signal, neurons).mean
            expected[index, neurons] += (rate * ~y.isnan()).sum((0, 1))
            fit[index] += (counts * rate.log()).sum()
        seen += y.numel()
    fit = shards.total(fit - torch.xlogy(spikes, expected).sum(1))
    likelihood.softness.fill_(grid[fit.argmax()])
