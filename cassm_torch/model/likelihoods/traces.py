"""The Gaussian model as imaging needs it: shared activity, plus each cell's own.

What a cell shares is predicted from the other cells alone, by a blend of the Gaussian modes, a
ridge regression and networks. What that leaves is the cell's own slow activity, plus white noise.
"""

import logging
from dataclasses import replace
from itertools import chain
from typing import cast

import numpy as np
import torch
from jaxtyping import Bool, Float
from scipy.optimize import nnls
from torch import Tensor

from cassm_torch.data.batches import Batch, Batches
from cassm_torch.errors import InputError
from cassm_torch.inference.beliefs import ALL, Moments
from cassm_torch.inference.gaps import TrialGroup, in_trial_order
from cassm_torch.inference.private import PrivateProcess, fit_private
from cassm_torch.inference.protocol import Inferred
from cassm_torch.model.footprint import Job
from cassm_torch.model.imaging.belief import TraceBelief, TraceErrors, Values
from cassm_torch.model.imaging.errors import ShapedLikelihood, has_floor, variance_elsewhere
from cassm_torch.model.imaging.excerpt import in_time_order
from cassm_torch.model.imaging.regression import Regression
from cassm_torch.model.likelihoods.assisted import AssistedModel
from cassm_torch.model.likelihoods.gaussian import GaussianModel
from cassm_torch.model.networks.committee import Committee
from cassm_torch.model.networks.member import Plan
from cassm_torch.model.networks.targets import Targets
from cassm_torch.model.priors.noise import FlooredNoise
from cassm_torch.model.settings import ModelSettings, Sizes
from cassm_torch.model.smoothing import local_mean

logger = logging.getLogger(__name__)

PLANS = (
    Plan(0.35, second_look=True, squash=1.0, fast=0.5),
    Plan(0.4, deep=True, squash=0.5, fast=0.5),
    Plan(0.3, n_channels=96, squash=1.0, fast=0.5),
)
_FOLDS = 8  # an observed cell is predicted without an eighth of the cells, its own among them
# The prior of the weights of the modes, the regression and the networks: near the best ones on the
# benchmark recordings.
_USUAL_WEIGHTS, _WEIGHT_SPREAD = (0.05, 0.4, 0.55), 0.1
_DEPENDENT_CELLS = 4.0  # errors are correlated, so this many cells count as one piece of evidence
# A smaller gain over the modes, or correlation in time of their residuals, is within chance.
_WORTHWHILE, _SLOW = 0.02, 0.05
_UNEVEN = 0.08  # cells drift unevenly, so a rise counts a little more; chosen on the worms
_DRIFT_BINS, _DRIFT_PRIOR, _OUTLIER = 25.0, 3.0, 16.0  # see `_drift`


class TraceModel(AssistedModel, GaussianModel):
    """Where the validation data show no use for any of that, it is the plain Gaussian model."""

    leniency = 500.0  # errors last for tens of frames, which deepens those dips
    likelihood: ShapedLikelihood
    noise: FlooredNoise
    needed: Bool[Tensor, ""]
    weights: Float[Tensor, " 3"]
    loudness: Float[Tensor, " neuron"]  # of each cell, for the regression and the networks
    private: Float[Tensor, "3 neuron"]  # a `PrivateProcess`
    beside_modes: Float[Tensor, " neuron"]  # the slow variance that the modes alone leave
    usual_error: Float[Tensor, ""]  # the mean that `_drift` finds in the training data

    def __init__(self, settings: ModelSettings, sizes: Sizes) -> None:
        n_neurons = sizes.n_neurons
        GaussianModel.__init__(self, settings, sizes, ShapedLikelihood(n_neurons))
        self.noise, self.regression = FlooredNoise(n_neurons), Regression(n_neurons)
        plans = PLANS if settings.traces == "networks" else ()
        self.networks = Committee(
            plans, Targets(n_neurons), sizes, patterns=settings.n_patterns > 0, slowness=0.7
        )
        self.register_buffer("needed", torch.tensor(False))
        self.register_buffer("weights", torch.tensor(_USUAL_WEIGHTS))
        self.register_buffer("loudness", torch.ones(n_neurons))
        self.register_buffer("private", torch.full((3, n_neurons), 0.5))
        self.register_buffer("beside_modes", torch.ones(n_neurons))
        self.register_buffer("usual_error", torch.ones(()))

    @classmethod
    def check_settings(cls, settings: ModelSettings) -> None:
        super().check_settings(settings)
        if settings.noise != "diagonal":
            raise InputError(
                'traces finds shared noise by regression. Use noise="diagonal", or traces="off".'
            )

    @classmethod
    def working_bytes(cls, job: Job) -> list[tuple[float, str]]:
        cure = f'{job.smaller_batch} Or use traces="off", which streams.'
        return [*super().working_bytes(job), (0 if job.training else 24 * job.data_bytes, cure)]

    @property
    def blends(self) -> bool:
        return bool(self.needed)

    def streams(self, *, smooth: bool) -> bool:
        return False

    def network_data(self, batch: Batch) -> Tensor:
        return self.standardised(batch) * self.loudness

    def finish_start(
        self, batches: Batches, components: Tensor, generator: torch.Generator
    ) -> None:
        # Dim cells are mostly noise, and scaling them up to the bright ones would pass it on.
        scale = self.likelihood.scale
        self.loudness.copy_((scale / scale.median().lerp(scale, 0.25)).clamp(min=0.2))
        excerpt = in_time_order(batches)
        y, seen = self.standardised(excerpt), ~excerpt.y.isnan()
        own = fit_private((y - self._fit_regression(excerpt)) * seen, seen)
        # The modes take noise as white, so a cell's slow activity would earn it a mode of its own.
        # Noise at least as strong as that activity is at low frequencies removes most of the gain.
        slow = own.variance * ((1 + own.decay) / (1 - own.decay)).sqrt()
        # With few cells, the regression's own error looks slow too, up to about twice the noise.
        floor = (0.4 * own.noise + 0.7 * (slow - 2 * own.noise).clamp(min=0)).clamp(max=1)
        self.noise.initialise(self.noise.variance - floor, None)
        self.noise.floor.copy_(floor)
        data = self.network_data(excerpt).masked_fill(~seen, torch.nan)
        self.networks.start(lambda: [excerpt._replace(y=data)], components, generator)

    def observation_noise(self) -> Float[Tensor, " neuron"]:
        return self.private[2] if self.needed else super().observation_noise()

    def own_variance(self) -> Float[Tensor, " neuron"]:
        if not self.needed:
            return super().own_variance()
        return self.weights[0] * self.spatial.uncertainty(self.information())

    def missed_variance(self) -> Float[Tensor, " neuron"]:
        """What the other cells tell of a cell beyond the modes."""
        return self.beside_modes - self.private[0] if self.needed else super().missed_variance()

    def refined(
        self,
        part: Inferred,
        batch: Batch,
        group: TrialGroup,
        *,
        smooth: bool,
        last: Inferred | None = None,
    ) -> Inferred:
        if not self.needed:
            return super().refined(part, batch, group, smooth=smooth)
        batch = batch.of_group(group)
        y, (group,) = self.standardised(batch), batch.gaps
        seen, modes = group.observed(y), part.moments(ALL, ALL, ALL)
        variance, decay, noise = self.private
        if smooth:
            predictions, trust = self._predictions(part, batch)
            shared = self._with_field(self._blend(predictions, trust), y, group)
            process, left = PrivateProcess(variance, decay, noise), (y - shared) * seen
            own = process.smooth(left, seen)
            unknown = (own.variance / variance).clamp(max=1)  # 1 where the cell wasn't observed
            share = (1 - trust * (1 - self.weights[0])) * unknown
            # The private variance holds the error of the shared part too, as measured in training.
            slow = (self._drift(left, seen) * (variance + noise) - noise).maximum(variance / 2)
            slow = torch.lerp(self.beside_modes.expand_as(slow), slow, trust)
            private = (own.variance.lerp(slow, unknown.square()) - share * modes.variance).maximum(
                own.variance / 4
            )
        else:
            shared, process = modes.mean, PrivateProcess(self.beside_modes, decay, noise)
            own = process.filter((y - shared) * seen, seen, _last_private(last))
            share, private = y.new_ones(()), own.variance
        belief = TraceBelief(
            shared - part.mean.expand(), own.mean, share * modes.variance + private
        )
        draw = TraceErrors(part.draw_errors, share.sqrt(), process, seen, private, smooth)
        return part._replace(belief=belief, draw_errors=draw)

    def calibrate(self, training: Batches, validation: Batches, places: np.ndarray | None) -> None:
        self.local, self.sizes = None, replace(self.sizes, n_local_dimensions=0)
        self.needed.fill_(False)
        known, new = (in_time_order(batches).to(self.device) for batches in (training, validation))
        y, seen = self.standardised(known), ~known.y.isnan()
        left_out = self._fit_regression(known)
        predictions, trust = self._all_predictions(known)
        predictions[1] = left_out
        of_modes = fit_private((y - predictions[0]) * seen, seen)
        gain = self._choose_weights(new)
        if gain < _WORTHWHILE and self._slowness(known) < _SLOW and not has_floor(known.y).any():
            logger.info("The modes and white noise describe these data, and are used alone.")
            self.likelihood.forget()
            super().calibrate(training, validation, places)
            return
        self.needed.fill_(True)
        shared = self._blend(predictions, trust)
        if places is not None and self.settings.local_field and len(places) > 1:
            left = (y - shared) * seen
            self.private.copy_(torch.stack(fit_private(left, seen)))
            residual = left / self._error_variance.sqrt()
            self.add_local_field([(residual, seen)], torch.from_numpy(places.astype(float)))
            # The field keeps the scale that it was fitted at.
            self.unmodelled.copy_(self._error_variance)
            for group in known.gaps:
                shared[group.rows] = self._with_field(shared[group.rows], y[group.rows], group)
        left = (y - shared) * seen
        self.private.copy_(torch.stack(fit_private(left, seen)))
        variance, _, noise = self.private
        self.beside_modes.copy_((of_modes.variance + of_modes.noise - noise).maximum(variance))
        ratio = (left.square() / (variance + noise)).clamp(max=_OUTLIER)
        self.usual_error.copy_((ratio.sum() / seen.sum()).clamp(min=1e-3))
        errors = left / (self._drift(left, seen) * variance_elsewhere(left, seen)).sqrt()
        self.likelihood.fit(known.y.to(y.dtype), shared, errors, seen)

    def absorb(self, training: Batches, validation: Batches) -> None:
        if self.needed:
            batch = in_time_order(lambda: chain(validation(), training())).to(self.device)
            y, seen = self.network_data(batch), ~batch.y.isnan()
            self.regression.refit(y.flatten(0, 1), seen.flatten(0, 1))

    @property
    def _error_variance(self) -> Float[Tensor, " neuron"]:
        return self.private[0] + self.private[2]

    def _fit_regression(self, batch: Batch) -> Values:
        y, seen = self.network_data(batch), ~batch.y.isnan()
        return self.regression.fit(y.flatten(0, 1), seen.flatten(0, 1)).view_as(y) / self.loudness

    def _predictions(
        self, part: Inferred, batch: Batch
    ) -> tuple[Float[Tensor, "3 trial time neuron"], Tensor]:
        """Each cell of one group from the others, and how far the last two can be trusted."""
        engine = self.engine(for_scoring=True)
        scene, data = self.scene(batch, part.mean.design), self.observations(batch)
        modes, prior = part.moments(ALL, ALL, ALL).mean, part.mean.expand()
        present = scene.seen.amax((0, 1)) > 0
        filled = torch.where(scene.seen > 0, scene.y, modes * self.loudness)
        linear = self.regression(filled, present)
        ready = self.networks.kernels(scene) if self.networks.members else None
        networks = (
            self.networks.predict(scene, scene.seen, ready).mean(0) if ready else linear.clone()
        )
        order = torch.arange(len(present), device=self.device)
        for fold in range(min(_FOLDS, len(present))):
            hidden, cells = order % _FOLDS == fold, slice(fold, None, _FOLDS)
            observed = scene.seen[..., cells] > 0
            belief = engine.infer(data, batch.hiding(hidden).gaps[0], part.mean, smooth=True)
            found = belief.moments(ALL, ALL, cells).mean + prior[..., cells]
            modes[..., cells] = torch.where(observed, found, modes[..., cells])
            if ready:
                found = self.networks.predict(scene, scene.seen * ~hidden, ready)[..., cells]
                networks[..., cells] = torch.where(observed, found.mean(0), networks[..., cells])
        predictions = torch.stack([modes, linear / self.loudness, networks / self.loudness])
        return predictions, self.trust(scene, batch).expand(*modes.shape[:2], 1)

    def _all_predictions(self, batch: Batch) -> tuple[Tensor, Tensor]:
        parts = zip(self.infer(batch, self.engine(for_scoring=True)), batch.gaps, strict=True)
        found = [self._predictions(part, batch.of_group(group)) for part, group in parts]
        predictions = in_trial_order([p.movedim(0, -1) for p, _ in found], batch.gaps)
        return predictions.movedim(-1, 0), in_trial_order([trust for _, trust in found], batch.gaps)

    def _blend(self, predictions: Tensor, trust: Tensor) -> Values:
        return predictions[0].lerp(torch.tensordot(self.weights, predictions, 1), trust)

    def _slowness(self, batch: Batch) -> float:
        """The correlation between adjacent bins of what the modes leave."""
        parts = zip(self.infer(batch, self.engine(for_scoring=True)), batch.gaps, strict=True)
        return _lagged(torch.cat([self.residuals(part, batch, group) for part, group in parts]))

    def _choose_weights(self, batch: Batch) -> float:
        """The most probable weights, from least squares on frames that the fit didn't see.

        Returns the share of the modes' squared error that the blend removes there.
        """
        y = self.standardised(batch)
        predictions, trust = self._all_predictions(batch)
        used = ~batch.y.isnan() * trust * self.loudness
        errors = ((predictions - y) * used).flatten(1).double()
        gram, usual = (errors @ errors.mT).cpu().numpy(), np.array(_USUAL_WEIGHTS)
        left = (y - self._blend(predictions, trust)) * used
        lagged = min(max(_lagged(left), 0.0), 0.95)
        evidence = int((used > 0).sum()) * (1 - lagged) / (1 + lagged) / _DEPENDENT_CELLS
        gram = gram * evidence / max(usual @ gram @ usual, 1e-30)
        root = np.linalg.cholesky(gram + (1e-9 * gram.trace() + 1e-9) * np.eye(3)).T
        firm = 100 * (np.abs(root).max() + 1 / _WEIGHT_SPREAD)  # keeps their sum at 1
        system = np.vstack([root, np.eye(3) / _WEIGHT_SPREAD, np.full((1, 3), firm)])
        weights, _ = nnls(system, np.concatenate([np.zeros(3), usual / _WEIGHT_SPREAD, [firm]]))
        self.weights.copy_(torch.from_numpy(weights / weights.sum()))
        logger.info("The modes, the regression and the networks weigh %s.", weights.round(2))
        return float(1 - weights @ gram @ weights / max(gram[0, 0], 1e-30))

    def _with_field(self, shared: Values, y: Values, group: TrialGroup) -> Values:
        if self.local is None:
            return shared
        scale = self.unmodelled.sqrt()
        residual = (y - shared) * group.observed(y) / scale
        return shared + scale * self.local.condition(residual, group, itself=False).mean

    def _drift(
        self, left: Values, seen: Bool[Tensor, "trial time neuron"]
    ) -> Float[Tensor, "trial time 1"]:
        """How much larger than in training the errors are, as the observed cells show nearby.

        Bleaching and drift raise them for all cells. The mean is over `_DRIFT_BINS` bins,
        caps each squared error at `_OUTLIER`, and counts `_DRIFT_PRIOR` cells of the usual size.
        """
        ratio = (left.square() / self._error_variance).clamp(max=_OUTLIER) / self.usual_error
        sums = torch.stack([ratio.sum(-1), seen.sum(-1).to(ratio.dtype)], -1)
        total, count = local_mean(sums, seen.any(-1, keepdim=True), _DRIFT_BINS).split(1, -1)
        ratio = (total + _DRIFT_PRIOR) / (count + _DRIFT_PRIOR)
        return ratio * ratio.clamp(min=1) ** _UNEVEN


def _lagged(residual: Values) -> float:
    return float(
        (residual[:, 1:] * residual[:, :-1]).sum() / residual.square().sum().clamp(min=1e-30)
    )


def _last_private(last: Inferred | None) -> Moments | None:
    if last is None:
        return None
    belief, errors = cast(TraceBelief, last.belief), cast(TraceErrors, last.draw_errors)
    return Moments(belief.private[:, -1], errors.private_variance[:, -1])
