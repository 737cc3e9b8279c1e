"""Gaussian noise on real values."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cassm_torch import shards
from cassm_torch.data.batches import Batch, Batches
from cassm_torch.inference.beliefs import ALL, DrawErrors
from cassm_torch.inference.closed_form.imputing import ImputingEngines
from cassm_torch.inference.engines import Engines
from cassm_torch.inference.gaps import TrialGroup
from cassm_torch.inference.lazy_data import to_tensor
from cassm_torch.inference.protocol import Inferred
from cassm_torch.inference.sampling import standard_normal
from cassm_torch.inference.scattered import ScatteredEngines
from cassm_torch.inference.separable import SeparableModel
from cassm_torch.model.footprint import Job
from cassm_torch.model.likelihoods.base import Likelihood
from cassm_torch.model.priors.local_field import LocalBelief, LocalField
from cassm_torch.model.priors.noise import NOISE_FLOOR, LearnedBlockNoise, LearnedNoise
from cassm_torch.model.residuals import hidden_tiles, measure_unmodelled
from cassm_torch.model.settings import ModelSettings, Sizes
from cassm_torch.model.state_space import StateSpaceModel
from cassm_torch.operators.precision import full_precision

logger = logging.getLogger(__name__)

_LARGEST_RATIO = 100.0  # of a squared residual to its variance: ten deviations are an outlier
_SEPARABLE = "loadings", "diagonal", "separate"
_NEURONS_A_MODE = 5  # with fewer, gaps couple the modes too much, and the general engine is quick
_NOTICEABLE = 0.05  # less inflation moves the coverage of a 95% interval by under 0.6%


class GaussianModel(StateSpaceModel):
    inflation: Float[Tensor, ""]  # of the residual variance, from training to validation data

    def __init__(
        self, settings: ModelSettings, sizes: Sizes, likelihood: Likelihood | None = None
    ) -> None:
        super().__init__(settings, sizes, likelihood or Likelihood(sizes.n_neurons))
        self.noise = (
            LearnedBlockNoise(sizes.n_neurons, sizes.n_noise_blocks, sizes.noise_block_size)
            if settings.noise == "block"
            else LearnedNoise(sizes.n_neurons)
        )
        self.register_buffer("inflation", torch.ones(()))
        self.local: LocalField | None = None
        if sizes.n_local_dimensions:
            self.local = LocalField(
                sizes.n_neurons, sizes.n_local_dimensions, settings.spatial_kernel
            )
            self.local.requires_grad_(False)

    @classmethod
    def working_bytes(cls, job: Job) -> list[tuple[float, str]]:
        copies = 8 if job.scattered or job.settings.smoothing else 3
        parts: list[tuple[float, str]] = [(copies * job.data_bytes, job.smaller_batch)]
        if job.scattered and (not job.training or job.settings.noise == "block"):
            # The general engine's backward pass holds six arrays for each bin of one segment.
            kept = 6 * (16 + math.isqrt(job.n_bins)) if job.training else job.n_bins + 6
            size = job.n_trials * job.n_neurons * job.n_states
            cure = "Scattered NaN need the general engine: fill them, or hide whole bins or neurons"
            root = 8 * size * job.n_modes * (job.n_states + 2)
            parts.append((root * kept, f"{cure}. Or: {job.smaller_batch}"))
        return parts

    def start_neurons(
        self, variance: Tensor, loadings: Tensor, blocks: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        # The floor keeps a component that fits one neuron by chance from claiming all of it.
        noise = torch.maximum(variance - loadings.square().sum(1), variance / 100)
        self.noise.initialise(noise, blocks)
        return torch.ones_like(noise), noise

    def streams(self, *, smooth: bool) -> bool:
        return self.local is None

    def residual_variance(self) -> Float[Tensor, " neuron"]:
        """What the modes leave of new data: the noise, and the signal that they miss."""
        return self.inflation * (self.noise.variance + self.spatial.uncertainty(self.information()))

    def observation_noise(self) -> Float[Tensor, " neuron"]:
        # The learned noise has absorbed the signal that the model leaves out.
        return self._not_local() * (self.noise.variance - self.unmodelled).clamp(min=0)

    def missed_variance(self) -> Float[Tensor, " neuron"]:
        return self._not_local() * self.unmodelled

    def own_variance(self) -> Float[Tensor, " neuron"]:
        excess = (1 - 1 / self.inflation) * self.residual_variance()
        return self._not_local() * (super().own_variance() + excess)

    def residuals(self, part: Inferred, batch: Batch, group: TrialGroup) -> Tensor:
        """What `part` leaves of its trials, scaled to unit variance, with zeros in the gaps."""
        y = to_tensor(self.observations(batch)[group.rows])
        y = y - part.moments(ALL, ALL, ALL).mean
        return y.mul_(group.observed(y)).div_(self.residual_variance().sqrt())

    def refined(
        self,
        part: Inferred,
        batch: Batch,
        group: TrialGroup,
        *,
        smooth: bool,
        last: Inferred | None = None,
    ) -> Inferred:
        if self.local is None:
            return part
        scale = self.residual_variance()
        mean, variance = self.local.condition(self.residuals(part, batch, group), group)
        variance = variance * scale
        draw = partial(_with_white_errors, part.draw_errors, variance)
        belief = LocalBelief(part.belief, mean.mul_(scale.sqrt()), variance.expand_as(mean))
        return part._replace(belief=belief, draw_errors=draw)

    def _not_local(self) -> Tensor | float:
        return 1.0 if self.local is None else 1 - self.local.share

    def information(self) -> Float[Tensor, " neuron"]:
        return self.n_observed / self.noise.variance + 1

    @full_precision
    def engine(self, *, for_scoring: bool = False) -> Engines:
        model = SeparableModel(self.spatial(), self.temporal(), self.noise(), self.sizes.bin_size)
        policy = self.policy(model.spatial, model.noise_at(0))
        # The general engine pays for its rank in every bin, so it keeps the least.
        order = len(model.temporal.stationary(self.device))
        kind = Engines
        if for_scoring and self.settings.noise == "diagonal":
            kind = ImputingEngines
        elif (self.settings.policy, self.settings.noise, self.sizes.sites) == _SEPARABLE:
            many = self.sizes.n_neurons >= _NEURONS_A_MODE * self.n_actions or shards.held()
            kind = ScatteredEngines if many else Engines
        return kind(model, policy, rank=policy.shape[-1] * order)

    def calibrate(self, training: Batches, validation: Batches, places: np.ndarray | None) -> None:
        self.local, self.sizes = None, replace(self.sizes, n_local_dimensions=0)
        measure_unmodelled(self, training)
        self._inflate(validation)
        if places is None or not self.settings.local_field or len(places) < 2:
            return
        if shards.held():
            logger.warning("Neighbours may be on other ranks, so this fit gets no local field.")
            return
        self.add_local_field(self._residuals_of(validation), torch.from_numpy(places.astype(float)))

    def _inflate(self, batches: Batches) -> None:
        totals = self.inflation.fill_(1.0).new_zeros(2)
        expected = self.residual_variance()
        for neurons, signal, y in hidden_tiles(self, batches):
            residual = to_tensor(self.likelihood.standardise(y, neurons, has_gaps=False))
            residual = residual - signal.mean
            ratio = residual.square() / (signal.variance + expected[neurons])
            # A neuron that was constant in training would otherwise decide alone.
            ratio = ratio.clamp(max=_LARGEST_RATIO)[
                ..., self.noise.variance[neurons] > 3 * NOISE_FLOOR
            ]
            totals += torch.stack([ratio.nansum(), (~ratio.isnan()).sum()])
        totals = shards.total(totals)
        if totals[0] > totals[1] * (1 + _NOTICEABLE) + 3 * (2 * totals[1]).sqrt():
            self.inflation.fill_(totals[0] / totals[1])

    def _residuals_of(self, batches: Batches) -> Iterator[tuple[Tensor, Tensor]]:
        engine = self.engine(for_scoring=True)
        for batch in (batch.to(self.device) for batch in batches()):
            for group, part in zip(batch.gaps, self.infer(batch, engine), strict=True):
                residual = self.residuals(part, batch, group)
                yield residual, group.observed(residual)

    def add_local_field(
        self, residuals: Iterable[tuple[Tensor, Tensor]], locations: Tensor
    ) -> None:
        """Keep a field if it helps. `residuals` have unit variance, and come with their masks."""
        field = LocalField(len(locations), locations.shape[1], self.settings.spatial_kernel)
        field.to(self.inflation.dtype)
        centres = field.place(locations).to(self.device)
        near, limit = field.to(self.device).neighbours[centres], _LARGEST_RATIO**0.5
        products, counts = torch.zeros(()), torch.zeros(())
        for residual, seen in residuals:
            for frames in residual.flatten(0, 1).split(1024):
                nearby = frames.mT[near].clamp(-limit, limit)
                products = products + nearby @ nearby.mT
            counts = counts + seen[..., centres].sum((0, 1))
        if field.fit(centres, products / counts.clamp(min=1)[:, None, None]):
            logger.info("Neighbours share %.0f%% of what the modes leave.", 100 * field.share)
            self.local = field
            self.sizes = replace(self.sizes, n_local_dimensions=locations.shape[1])


def _with_white_errors(
    draw: DrawErrors, variance: Tensor, n_samples: int, generator: torch.Generator | None
) -> Tensor:
    errors = draw(n_samples, generator)
    return errors + variance.sqrt() * standard_normal(errors.shape, errors, generator)
