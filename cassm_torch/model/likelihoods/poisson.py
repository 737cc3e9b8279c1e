"""The model of raw counts: the signal is the log rate."""

from dataclasses import replace
from itertools import islice
from typing import cast

import numpy as np
import torch
from jaxtyping import Float
from linear_operator import to_dense
from torch import Tensor, nn

from cassm_torch import shards
from cassm_torch.data.batches import Batch, Batches
from cassm_torch.data.recording import Recording, require_counts
from cassm_torch.errors import InputError
from cassm_torch.inference.beliefs import Index, Moments
from cassm_torch.inference.closed_form.engine import ClosedForm
from cassm_torch.inference.closed_form.scalar import WEAKEST
from cassm_torch.inference.counts.bound import ROUGH, ROUGHER
from cassm_torch.inference.counts.engine import PoissonEngine
from cassm_torch.inference.counts.modes import PoissonModes
from cassm_torch.inference.counts.rates import LARGEST_LOG_RATE
from cassm_torch.inference.separable import LinearMean, SeparableModel
from cassm_torch.model.footprint import Job
from cassm_torch.model.likelihoods.base import CountLikelihood, Link
from cassm_torch.model.priors.patterns import TrialPatterns
from cassm_torch.model.residuals import measure_unmodelled, widen_to_validation
from cassm_torch.model.settings import ModelSettings, Sizes
from cassm_torch.model.smoothing import GaussianSmoothing
from cassm_torch.model.state_space import StateSpaceModel
from cassm_torch.operators.precision import full_precision

_PATTERN_BATCHES = 16  # enough trials for a first estimate
_TRIALS_A_PATTERN = 6  # chosen on the maze recording
# Information about the strongest mode within one lengthscale, which leaves it a posterior deviation
# of a tenth of its prior's.
_PINNED_DOWN = 100.0


class PoissonLikelihood(CountLikelihood):
    """Raw counts. The signal is the log rate. `transform` serves the initialisation only."""

    def __init__(self, n_neurons: int, bin_size: float) -> None:
        super().__init__(n_neurons, bin_size)
        self.smoothing = GaussianSmoothing(self.rough_width)
        self.pseudocount = 0.25 / self.rough_width  # about 0.6 of a lone spike's peak
        self.rough_width = 0.5  # `transform` has smoothed already

    def transform(self, y: Tensor) -> Tensor:
        """A rough log rate. Components of the counts themselves would include their curvature."""
        return self.smoothing(y).add_(self.pseudocount).log_().masked_fill_(y.isnan(), torch.nan)

    def link(self, neurons: Index) -> Link:
        return lambda signal: signal.clamp(-LARGEST_LOG_RATE, LARGEST_LOG_RATE).exp()

    def moments(self, signal: Moments, neurons: Index) -> Moments:
        mean = self.link(neurons)(signal.mean + signal.variance / 2)
        return Moments(mean, mean.square() * signal.variance.clamp(max=LARGEST_LOG_RATE).expm1())

    def widened(self, signal: Moments, variance: Tensor) -> Moments:
        # The fitted level already matches the mean count, so the expected rate must stay.
        return Moments(signal.mean - variance / 2, signal.variance + variance)


class PoissonModel(StateSpaceModel):
    """With free loadings and aligned trials, the modes also get `TrialPatterns`."""

    counts, family = True, "poisson"
    largest_start, keeps_training = 0.2, True
    default_kernel = "slow+fast"
    likelihood: PoissonLikelihood

    def __init__(self, settings: ModelSettings, sizes: Sizes) -> None:
        super().__init__(settings, sizes, PoissonLikelihood(sizes.n_neurons, sizes.bin_size))
        self.columns_are_modes = (settings.prior, settings.policy) == ("loadings", "loadings")
        self.patterns = self._empty_patterns()

    @classmethod
    def check_settings(cls, settings: ModelSettings) -> None:
        super().check_settings(settings)
        if settings.noise != "diagonal":
            raise InputError(
                'Poisson counts have no noise to correlate. Use noise="diagonal", '
                'or likelihood="anscombe".'
            )

    @classmethod
    def check_data(cls, recording: Recording) -> None:
        require_counts(recording, "poisson", whole=True)

    @classmethod
    def working_bytes(cls, job: Job) -> list[tuple[float, str]]:
        each = job.n_modes * (8 + job.n_states) if job.joint else 120  # values for a mode and bin
        sites = 8 * job.n_trials * job.n_bins * job.n_modes * each
        return [
            ((8 if job.joint else 4) * job.data_bytes, job.smaller_batch),
            (0 if job.training else sites, f"{job.smaller_batch} Or: {job.fewer_modes}"),
        ]

    def streams(self, *, smooth: bool) -> bool:
        return smooth and self.sizes.sites != "joint" and not self.blends

    def linearised(self, batch: Batch) -> Tensor:
        """The tangent of the rough log rate.

        Smoothing hides quick inputs, and its log dips at a trial's ends, which looks aligned.
        """
        rate = self.likelihood.mean_rate
        unit = (rate + self.likelihood.pseudocount) * self.likelihood.scale
        return (batch.y.to(rate.dtype) - rate).div_(unit).nan_to_num_(0.0)

    def start_neurons(
        self, variance: Tensor, loadings: Tensor, blocks: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        likelihood = self.likelihood
        rate, spikes = likelihood.mean_rate, likelihood.mean_rate * self.n_observed
        units = likelihood.scale * (1 + likelihood.pseudocount / rate)
        units = units * spikes / (spikes + self.n_actions)  # shrunk for neurons with few spikes
        self.mean.offset.copy_(-(loadings * units[:, None]).square().sum(1) / 2)
        return units, rate.reciprocal()

    def calibrate(self, training: Batches, validation: Batches, places: np.ndarray | None) -> None:
        measure_unmodelled(self, training)
        widen_to_validation(self, validation)

    def pool_rates(self, share: float) -> None:
        self.likelihood.mean_rate.lerp_(self.likelihood.mean_rate.mean(), share)

    def information(self) -> Float[Tensor, " neuron"]:
        return self.n_observed * self.likelihood.mean_rate + 1

    def observations(self, batch: Batch) -> Tensor:
        counts = batch.y.to(self.n_observed.dtype)
        return counts if batch.complete else counts.nan_to_num(0.0)

    def prior_mean(self, batch: Batch) -> LinearMean:
        design, coefficients, aligned = super().prior_mean(batch)
        level = self.likelihood.mean_rate.log()[:, None]
        coefficients = torch.cat([coefficients[:, :1] + level, coefficients[:, 1:]], 1)
        return LinearMean(design, coefficients, aligned)

    def own_variance(self) -> Float[Tensor, " neuron"]:
        if self.patterns is None:
            return super().own_variance()
        squares = self.engine().modes.loadings.square()
        return super().own_variance() + squares @ self.patterns.uncertainty(
            shards.total(self.information() @ squares)
        )

    @full_precision
    def penalty(self) -> Tensor:
        # Jeffreys' prior is worth half a spike, and gives a silent neuron a finite best rate.
        total = (
            super().penalty() - shards.total((self.mean.offset * (self.n_observed > 0)).sum()) / 2
        )
        return total if self.patterns is None else total + self.patterns.penalty() / self.n_sharing

    @full_precision
    def engine(self, *, for_scoring: bool = False) -> PoissonEngine:
        spatial, rate, temporal = self.spatial(), self.likelihood.mean_rate, self.temporal()
        patterns = (
            rate.new_zeros(0, self.n_actions, 0) if self.patterns is None else self.patterns()
        )
        if self.columns_are_modes:
            # Dividing by this keeps the loadings' prior about modes of unit variance.
            loadings = spatial.factor * (1 + patterns.square().sum((0, 2))).rsqrt()
            with torch.no_grad():  # the prior is the same in any rotation of the modes
                gram = shards.total(loadings.mT @ (rate[:, None] * loadings))
                rotation = torch.linalg.eigh(gram.double())[1].to(rate.dtype)
            loadings, patterns = loadings @ rotation, rotation.mT @ patterns
            skipped = torch.zeros_like(rate)
        else:
            # On the log scale, counts are noisy in inverse proportion to their rate.
            model = SeparableModel(spatial, temporal, rate.reciprocal(), self.sizes.bin_size)
            closed = ClosedForm(model, to_dense(self.policy(spatial, model.noise_at(0))))
            loadings = closed.loadings * (closed.filters.snr + WEAKEST).rsqrt().to(rate.dtype)
            skipped = (spatial.diagonal() - loadings.square().sum(1)).clamp(min=0)
            patterns = rate.new_zeros(0, loadings.shape[1], 0)
        modes = PoissonModes(loadings, skipped, rate, temporal, self.sizes.bin_size, patterns)
        # A run of format 1 must resume on the loss that it has been comparing.
        slack = ROUGHER if self.sizes.step_windows else ROUGH
        return PoissonEngine(modes, "typical" if for_scoring else self.sizes.sites, slack)

    def finish_start(
        self, batches: Batches, components: Tensor, generator: torch.Generator
    ) -> None:
        """Give the model patterns, if its trials are aligned and their modes are hard to see.

        Where the spikes already pin the modes down, patterns add nothing, and would keep spare
        modes alive as copies of the real ones.
        """
        if not (self.columns_are_modes and self.sizes.n_time_functions):
            return
        factor = self.spatial().factor
        bins = (self.temporal.lengthscale / self.sizes.bin_size).clamp(max=self.sizes.trained_bins)
        if shards.total(self.likelihood.mean_rate @ factor.square()).max() * bins > _PINNED_DOWN:
            return
        engine, coefficients = self.engine(for_scoring=True), []
        gram = shards.total(factor.double().mT @ factor.double())
        # From the signal to the unrotated modes.
        unmixing = factor @ torch.linalg.pinv(gram, rtol=1e-10, hermitian=True).to(factor.dtype)
        for batch in islice(batches(), _PATTERN_BATCHES):
            for part in self.infer(batch, engine):
                design = part.mean.design[..., : 1 + self.sizes.n_time_functions]
                coefficients.append(design.mT @ part.belief.project(unmixing) / design.shape[1])
        count = min(self.settings.n_patterns, sum(map(len, coefficients)) // _TRIALS_A_PATTERN)
        self.sizes = replace(self.sizes, n_patterns=count)
        self.patterns = self._empty_patterns()
        if self.patterns is not None:
            self.patterns.to(factor.dtype).initialise(torch.cat(coefficients))

    def share_with(self, first: StateSpaceModel) -> None:
        super().share_with(first)
        self.patterns = cast(PoissonModel, first).patterns
        self.sizes = replace(self.sizes, n_patterns=first.sizes.n_patterns)

    def shared_parameters(self) -> set[nn.Parameter]:
        own = () if self.patterns is None else self.patterns.parameters()
        return super().shared_parameters().union(own)

    def _empty_patterns(self) -> TrialPatterns | None:
        count, n_functions = self.sizes.n_patterns, self.sizes.n_time_functions
        return TrialPatterns(count, n_functions, self.n_actions) if count else None
