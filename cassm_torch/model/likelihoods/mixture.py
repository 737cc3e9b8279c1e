"""The default for spike counts: the Poisson model's rates, blended with those of networks."""

import logging
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cassm_torch.data.batches import Batch, Batches
from cassm_torch.data.recording import Recording, require_counts
from cassm_torch.inference.beliefs import ALL, Moments, ShiftedBelief
from cassm_torch.inference.gaps import TrialGroup
from cassm_torch.inference.protocol import Inferred
from cassm_torch.model.footprint import Job
from cassm_torch.model.likelihoods.assisted import AssistedModel
from cassm_torch.model.likelihoods.poisson import PoissonModel
from cassm_torch.model.networks.committee import Committee
from cassm_torch.model.networks.member import Plan
from cassm_torch.model.networks.targets import CountTargets
from cassm_torch.model.residuals import measure_unmodelled, widen_to_validation
from cassm_torch.model.settings import ModelSettings, Sizes
from cassm_torch.model.state_space import N_FOLDS

logger = logging.getLogger(__name__)

PLANS = (
    Plan(0.35, second_look=True, lag=2, squash=2.0),
    Plan(0.5, second_look=True, lag=2, prototypes=32),
    Plan(0.45, second_look=True, lag=2, deep=True, prototypes=32),
)
# The prior mean and deviation of the networks' weight, from the best weights on real recordings.
_USUAL_WEIGHT, _WEIGHT_SPREAD = 0.8, 0.15
_DEPENDENT_BINS = 3.0  # residuals are correlated, so this many bins count as one piece of evidence
# Of the population, in a bin. With fewer, single spikes carry the state, and masks must hide less.
_AMPLE_SPIKES = 4.0
_FEW_SPIKES = 50.0  # with this many, half of a neuron's measured dispersion is believed


class _Rates(NamedTuple):
    modes: Float[Tensor, "trial time neuron"]
    members: Float[Tensor, "member trial time neuron"]
    trust: Float[Tensor, "#trial #time 1"]


class MixtureModel(AssistedModel, PoissonModel):
    """The networks read whole trials, so filters and forecasts are those of the modes alone."""

    weight: Float[Tensor, ""]  # of the networks
    dispersion: Float[Tensor, " neuron"]

    def __init__(self, settings: ModelSettings, sizes: Sizes) -> None:
        PoissonModel.__init__(self, settings, sizes)
        targets = CountTargets(sizes.n_neurons)
        self.networks = Committee(
            PLANS, targets, sizes, patterns=settings.n_patterns > 0, slowness=_slowness(sizes)
        )
        self.register_buffer("weight", torch.tensor(_USUAL_WEIGHT))
        self.register_buffer("dispersion", torch.zeros(sizes.n_neurons))

    @classmethod
    def check_data(cls, recording: Recording) -> None:
        require_counts(recording, "mixture", whole=True)

    @classmethod
    def working_bytes(cls, job: Job) -> list[tuple[float, str]]:
        size = sum(2 * plan.n_channels + plan.n_hidden for plan in PLANS)
        weights = (6 if job.training else 2) * job.word * size * job.n_neurons
        return [
            *super().working_bytes(job),
            (5 * len(PLANS) * job.data_bytes, job.smaller_batch),
            (weights, 'Use likelihood="poisson".'),
        ]

    @property
    def blends(self) -> bool:
        return True

    @property
    def targets(self) -> CountTargets:
        return cast(CountTargets, self.networks.targets)

    def finish_start(
        self, batches: Batches, components: Tensor, generator: torch.Generator
    ) -> None:
        super().finish_start(batches, components, generator)
        self.networks.start(batches, components, generator)
        spikes = float(self.targets.rate.sum()) * _slowness(self.sizes)
        masking = min(1.0, max(0.5, (spikes / _AMPLE_SPIKES) ** 0.5))
        self.sizes = self.networks.sizes = replace(self.sizes, masking=masking)

    def network_data(self, batch: Batch) -> Tensor:
        return self.observations(batch)

    def observation_noise(self) -> Float[Tensor, " neuron"]:
        return self.dispersion

    def refined(
        self,
        part: Inferred,
        batch: Batch,
        group: TrialGroup,
        *,
        smooth: bool,
        last: Inferred | None = None,
    ) -> Inferred:
        if not smooth:
            return part
        signal = part.moments(ALL, ALL, ALL)
        rates = self._rates(part, signal, batch, group)
        weight = self.weight * rates.trust
        rate = torch.lerp(rates.modes, rates.members.mean(0), weight).clamp(min=1e-12)
        # The variance of a weighted mean of predictions, as their disagreement shows it.
        spread = (weight / len(rates.members)).square() * (rates.members / rate - 1).square().sum(0)
        spread = spread + (weight * (1 - weight) * (rates.modes / rate - 1)).square()
        belief = ShiftedBelief(part.belief, rate.log() - signal.mean - signal.variance / 2)
        return part._replace(belief=belief, private=spread.log1p())

    def calibrate(self, training: Batches, validation: Batches, places: np.ndarray | None) -> None:
        self.weight.fill_(self._best_weight(validation))
        logger.info("The networks get %.0f%% of the weight.", 100 * float(self.weight))
        sums = measure_unmodelled(self, training)
        widen_to_validation(self, validation)
        excess = sums.scatter - sums.rate_squares * self.unmodelled.double().expm1()
        dispersion = excess / torch.where(excess > 0, sums.expected, sums.rate_squares).clamp(
            min=1e-9
        )
        dispersion = dispersion * sums.observed / (sums.observed + _FEW_SPIKES)
        self.dispersion.copy_(dispersion.maximum(-self.targets.ceiling.reciprocal()))

    def pool_rates(self, share: float) -> None:
        super().pool_rates(share)
        self.targets.pool_rates(share)

    def _rates(self, part: Inferred, signal: Moments, batch: Batch, group: TrialGroup) -> _Rates:
        batch = batch.of_group(group)
        scene = self.scene(batch, part.mean.design)
        trust = self.trust(scene, batch)
        modes = self.likelihood.moments(signal, ALL).mean
        modes = torch.lerp(modes, modes.minimum(self.targets.ceiling), trust)
        return _Rates(modes, self.networks.predict(scene, scene.seen), trust)

    def _best_weight(self, batches: Batches) -> float:
        """The most probable weight, given how well each blend predicts hidden neurons."""
        grid = torch.linspace(0, 1, 41, device=self.device, dtype=self.weight.dtype)
        loss, engine = (
            ((grid - _USUAL_WEIGHT) / _WEIGHT_SPREAD).square() / 2,
            self.engine(for_scoring=True),
        )
        loss = loss.double()
        for batch in batches():
            for fold in range(N_FOLDS):
                hidden = self.networks.fold(fold)
                masked = self.without_copies(batch.to(self.device).hiding(hidden))
                for group, part in zip(masked.gaps, self.infer(masked, engine), strict=True):
                    signal = part.moments(ALL, ALL, ALL)
                    modes, members, trust = self._rates(part, signal, masked, group)
                    modes, networks = modes[..., hidden], members.mean(0)[..., hidden]
                    y = masked.y[group.rows][..., hidden]
                    for index, weight in enumerate(grid):
                        rate = torch.lerp(modes, networks, weight * trust).clamp(min=1e-12)
                        loss[index] += self.targets.nll(rate, y).double().nansum() / _DEPENDENT_BINS
        return float(grid[loss.argmin()])


def _slowness(sizes: Sizes) -> float:
    """How many bins make 20 ms, the finest bins of the recordings that the plans were chosen on."""
    return max(1.0, 0.02 / sizes.bin_size)
