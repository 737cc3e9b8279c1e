"""What every CASSM model shares: its priors, its training objective and its inference."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from cassm_torch import shards
from cassm_torch.data.batches import Batch, Batches
from cassm_torch.data.recording import Recording
from cassm_torch.errors import InputError
from cassm_torch.inference.beliefs import ALL, Moments
from cassm_torch.inference.gaps import TrialGroup
from cassm_torch.inference.lazy_data import Data, to_tensor
from cassm_torch.inference.protocol import Engine, Inferred
from cassm_torch.inference.separable import LinearMean
from cassm_torch.model.footprint import Job
from cassm_torch.model.likelihoods.base import Likelihood
from cassm_torch.model.mean import PriorMean
from cassm_torch.model.policies import POLICIES
from cassm_torch.model.priors.spatial import SpatialPrior
from cassm_torch.model.priors.temporal import TemporalPrior
from cassm_torch.model.settings import ModelSettings, Sizes
from cassm_torch.operators.placement import constant
from cassm_torch.operators.precision import full_precision

N_FOLDS = 4  # co-smoothing hides one neuron in four, as the Neural Latents Benchmark does
DRIFT_STRETCHES = tuple(2**power for power in range(5, 18))  # in bins


class Part(NamedTuple):
    """Parameters that are trained on one term of the objective, and stop by themselves."""

    name: str  # in the history's columns; the modes' is empty
    parameters: dict[str, nn.Parameter]
    pace: float = 1.0  # times the learning rate
    decay: float = 0.0  # AdamW's
    averaged: bool = False  # whether a running average of the parameters is what is kept
    leniency: float = 0.0  # nats of validation loss that are forgiven for e times the epochs
    session: int | None = None  # the one whose batches train it, if not all do


class StateSpaceModel(nn.Module, ABC):
    """CASSM's parameters. Built empty from `settings`, with no "auto" left, and from `sizes`.

    Each likelihood has a subclass, which overrides what differs for it.
    """

    counts: ClassVar[bool] = False  # whether the data are spike counts
    family: ClassVar[str] = "gaussian"  # models of one family have signals on the same scale
    largest_start: ClassVar[float] = math.inf  # of a coefficient of the mean
    keeps_training: ClassVar[bool] = False  # on the validation data too, after calibration
    default_kernel: ClassVar[str] = "matern32"
    n_observed: Float[Tensor, " neuron"]  # training values of each neuron
    unmodelled: Float[Tensor, " neuron"]  # signal variance that is found in the residuals
    latent_basis: Float[Tensor, "neuron mode"]
    # Only a named session has the rest. `training.drift` explains the last three.
    latent_axes: Float[Tensor, "mode mode"]  # from the modes to the latents
    drifts: Bool[Tensor, ""]  # whether whole trials' latents shift as rates drift
    drift_shown: Float[Tensor, ""]
    drift_shares: Float[Tensor, " stretch"]

    def __init__(self, settings: ModelSettings, sizes: Sizes, likelihood: Likelihood) -> None:
        super().__init__()
        self.settings, self.sizes, self.likelihood = settings, sizes, likelihood
        self.n_sharing = 1  # sessions that have this model's mean of the modes, and its patterns
        self.unit_ids: np.ndarray | None = None  # of the training recording, if it had any
        n_neurons = sizes.n_neurons
        self.n_actions = sizes.n_modes or min(settings.n_actions, shards.n_all(n_neurons))
        self.spatial = SpatialPrior(settings, sizes, self.n_actions)
        self.mean = PriorMean(sizes, 0 if self.spatial.loadings is None else self.n_actions)
        self.temporal = TemporalPrior(settings.temporal_kernel, settings.n_timescales)
        self.policy = POLICIES[settings.policy](n_neurons, self.n_actions)
        self.register_buffer("n_observed", torch.zeros(n_neurons))
        self.register_buffer("unmodelled", torch.zeros(n_neurons))
        self.register_buffer("latent_basis", torch.zeros(n_neurons, self.n_actions))
        if sizes.n_modes:
            self.register_buffer("latent_axes", torch.eye(sizes.n_modes))
            self.register_buffer("drifts", torch.tensor(False))
            self.register_buffer("drift_shown", torch.zeros(()))
            self.register_buffer("drift_shares", torch.zeros(len(DRIFT_STRETCHES)))

    @classmethod
    def check_settings(cls, settings: ModelSettings) -> None:
        if settings.smoothing != 0:
            raise InputError(
                f'smoothing is {settings.smoothing!r}, but only likelihood="anscombe" smooths the '
                "data. Use that likelihood, or smoothing=0."
            )

    @classmethod  # noqa: B027
    def check_data(cls, recording: Recording) -> None:
        """Refuse values that this likelihood can't have made."""

    @classmethod
    def require_room(cls, job: Job, device: torch.device) -> None:
        job.require_room(cls.working_bytes(job), device)

    @classmethod
    @abstractmethod
    def working_bytes(cls, job: Job) -> list[tuple[float, str]]:
        """The engine's peak memory by part, each with its cure."""

    @abstractmethod
    def start_neurons(
        self, variance: Tensor, loadings: Float[Tensor, "neuron mode"], blocks: Tensor | None
    ) -> tuple[Float[Tensor, " neuron"], Float[Tensor, " neuron"]]:
        """Start what each neuron owns, from the standardised data's variance and components.

        Returns the factors from those data's units to the signal's, and the noise in the latter.
        """

    def finish_start(
        self, batches: Batches, components: Tensor, generator: torch.Generator
    ) -> None:  # noqa: B027
        """Start what needs a working model. `components` are the data's principal loadings."""

    @abstractmethod
    def calibrate(self, training: Batches, validation: Batches, places: np.ndarray | None) -> None:
        """Set afresh what the loss can't: the error bars, and whatever else residuals show."""

    def absorb(self, training: Batches, validation: Batches) -> None:  # noqa: B027
        """Learn from the validation data too, where that needs no further training."""

    def pool_rates(self, share: float) -> None:  # noqa: B027
        """Move each neuron's mean rate this share of the way to the population's, if it has one."""

    @abstractmethod
    def information(self) -> Float[Tensor, " neuron"]:
        """Fisher information in the training data about a constant added to a neuron's signal."""

    @abstractmethod
    def engine(self, *, for_scoring: bool = False) -> Engine:
        """`for_scoring` allows a rougher posterior variance, where that is much cheaper."""

    @property
    def device(self) -> torch.device:
        return self.n_observed.device

    def streams(self, *, smooth: bool) -> bool:
        """Whether a trial may be read in stretches, and forgotten once it is projected."""
        return False

    @property
    def blends(self) -> bool:
        """Whether `refined` brings in other predictors than the modes."""
        return False

    @property
    def loss_moves(self) -> bool:
        """Whether training changes what the loss measures, so that it can't tell when to stop."""
        return False

    def observations(self, batch: Batch) -> Data:
        """What the engine conditions on, with zeros in the gaps."""
        return self.likelihood.standardise(batch.y, has_gaps=not batch.complete)

    def standardised(self, batch: Batch) -> Tensor:
        """The transformed data with zero mean and unit variance, and zeros in the gaps."""
        return to_tensor(self.likelihood.standardise(batch.y, has_gaps=not batch.complete))

    def linearised(self, batch: Batch) -> Tensor:
        """Data in those units that a first regression on the mean's design can use."""
        return self.standardised(batch)

    def refined(
        self,
        part: Inferred,
        batch: Batch,
        group: TrialGroup,
        *,
        smooth: bool,
        last: Inferred | None = None,
    ) -> Inferred:
        """`part`, the belief about one group of `batch`, with whatever the modes can't carry.

        In online use, `last` is this method's result for the bin before.
        """
        return part

    def without_copies(self, batch: Batch, *, in_turn: bool = False) -> Batch:
        """Hide all but one of each group of duplicated units, whose shared noise looks like signal.

        It is the first or, `in_turn`, one that changes with the batch, so that each is learned.
        """
        if not self.sizes.duplicates:
            return batch
        turn = int(batch.keys[0]) if in_turn and batch.keys is not None else 0
        hidden = self.n_observed.new_zeros(shards.n_all(self.sizes.n_neurons), dtype=torch.bool)
        places = [(unit, at, len(g)) for g in self.sizes.duplicates for at, unit in enumerate(g)]
        unit, at, size = constant(places, torch.long, self.device).mT
        hidden.index_put_((unit,), at != turn % size)
        return batch.hiding(hidden.narrow(0, shards.first_own(), self.sizes.n_neurons))

    def prior_mean(self, batch: Batch) -> LinearMean:
        return self.mean(batch, None if self.spatial.loadings is None else self.spatial.loadings())

    def own_variance(self) -> Float[Tensor, " neuron"]:
        """Signal variance beyond the filter's: from uncertain parameters, and unmodelled."""
        return self.spatial.uncertainty(self.information()) + self.unmodelled

    def missed_variance(self) -> Float[Tensor, " neuron"]:
        """The part of that which more actions might have seen."""
        return self.unmodelled

    def observation_noise(self) -> Float[Tensor, " neuron"]:
        """What sets a new observation apart from the signal, as the likelihood reads it."""
        return torch.zeros_like(self.unmodelled)

    @full_precision
    def trial_losses(self, batch: Batch) -> Float[Tensor, " trial"]:
        """The negative evidence bound of each trial, in nats, up to a constant of the data."""
        engine, batch = self.engine(for_scoring=True), self.without_copies(batch, in_turn=True)
        return engine.loss(self.observations(batch), batch.gaps, self.prior_mean(batch))

    @full_precision
    def penalty(self) -> Tensor:
        """What the parameters' priors add to the loss of the whole training set, in nats."""
        information = self.information()
        return self.spatial.penalty(information) + self.mean.penalty(
            information, shards.largest(self.n_observed.max()), self.n_sharing
        )

    def share_with(self, first: "StateSpaceModel") -> None:
        """Take on all that isn't per neuron: the timescales, and what the modes do in a trial."""
        self.temporal, self.mean.shared = first.temporal, first.mean.shared
        self.mean.logit_scale = first.mean.logit_scale

    def shared_parameters(self) -> set[nn.Parameter]:
        """Those that `share_with` takes on."""
        of_mean = self.mean.shared, self.mean.logit_scale
        return {*self.temporal.parameters(), *(value for value in of_mean if value is not None)}

    def parts(self) -> list[Part]:
        return [Part("", dict(self.named_parameters()))]

    @full_precision
    def objective(self, batch: Batch) -> Tensor:
        """The training loss, in nats for each entry of the batch."""
        return torch.stack([self.part_loss(part.name, batch) for part in self.parts()]).sum()

    @full_precision
    def part_loss(self, name: str, batch: Batch) -> Tensor:
        return self.per_entry(self.trial_losses(batch).sum(), self.penalty(), batch)

    def part_validation(self, name: str, batch: Batch) -> Tensor:
        """A part's loss on a batch that it wasn't trained on, in nats."""
        return self.trial_losses(batch).sum()

    def n_values(self) -> Tensor:
        """How many were observed in the training data."""
        return shards.total(self.n_observed.sum(dtype=torch.float64))

    def per_entry(self, loss: Tensor, penalty: Tensor, batch: Batch) -> Tensor:
        """`loss` and the batch's share of `penalty`, over its size."""
        size = batch.n_entries
        observed = size if batch.complete else size - shards.total(batch.y.isnan().count_nonzero())
        share = observed / self.n_values()
        return (loss + share * penalty) / size

    @full_precision
    def infer(
        self, batch: Batch, engine: Engine, *, smooth: bool = True, refine: bool = False
    ) -> list[Inferred]:
        batch = self.without_copies(batch)
        y, mean = self.observations(batch), self.prior_mean(batch)
        index, parts = torch.arange(len(batch.y), device=self.device), []
        for group in batch.gaps:
            rows, own_mean = index[group.rows], mean.take(group.rows)
            belief = engine.infer(y[group.rows], group, own_mean, smooth=smooth)
            draw = engine.sampler(belief, group, own_mean, smooth=smooth)
            seen = own_mean.design[..., :1]  # the constant
            seen = seen if group.bins is None else seen * group.bins[..., None]
            part = Inferred(rows, belief, own_mean, draw, smoothed=seen if smooth else None)
            part = part._replace(modes=belief)
            parts.append(self.refined(part, batch, group, smooth=smooth) if refine else part)
        return parts

    def latents(self, part: Inferred) -> Float[Tensor, "trial time mode"]:
        """A session's are those of the shared modes alone, less the drift of its rates."""
        if not self.sizes.n_modes:
            return part.project(self.latent_basis)
        part = part._replace(belief=part.modes or part.belief)
        latents = part.belief.project(self.latent_basis) - self.drifts * self.trial_offsets(part)
        if self.mean.shared is None:
            return latents
        return latents + self.mean.course(part.mean.design) @ self.latent_axes

    def mode_axes(self) -> Float[Tensor, "mode mode"]:
        """From the modes of free loadings to the latents."""
        if self.sizes.n_modes:
            return self.latent_axes
        assert self.spatial.loadings is not None
        return self.spatial.loadings().detach().mT @ self.latent_basis

    def trial_offsets(self, part: Inferred) -> Float[Tensor, "trial 1 mode"] | float:
        """How far each smoothed trial lies from its condition's mean, on average."""
        if part.smoothed is None:
            return 0.0
        total = (part.belief.project(self.latent_basis) * part.smoothed).sum(1, keepdim=True)
        return total / part.smoothed.sum(1, keepdim=True).clamp(min=1)

    def predict_hidden(
        self, batch: Batch, fold: int, engine: Engine, *, refine: bool = False
    ) -> list[Inferred]:
        """Smooth without the neurons `fold::N_FOLDS`, so as to predict them from the others."""
        hidden = torch.arange(self.sizes.n_neurons, device=self.device) % N_FOLDS == fold
        return self.infer(batch.hiding(hidden), engine, refine=refine)

    @full_precision
    def co_smoothing(self, batch: Batch, fold: int, engine: Engine) -> tuple[Tensor, Tensor]:
        """How much better than its training mean one fold of neurons is predicted by the modes.

        The ratio of the two sums is in bits per spike for counts, and is R² otherwise.
        """
        neurons, sums = slice(fold, None, N_FOLDS), self.n_observed.new_zeros(2)
        for part in self.predict_hidden(batch, fold, engine):
            signal = part.moments(ALL, ALL, neurons)
            signal = Moments(signal.mean, signal.variance.detach())
            expected = self.likelihood.moments(signal, neurons).mean
            y = batch.y[..., neurons][part.trials]
            terms = self.likelihood.gain_over_mean(expected, y.nan_to_num(0.0), neurons)
            sums = sums + torch.stack([(term * ~y.isnan()).sum() for term in terms])
        gain, total = shards.total(sums)
        return gain, total
