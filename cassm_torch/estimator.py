"""`CASSM`: fit a recording, then denoise, forecast and sample."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import torch
from lightning_fabric.plugins.environments import LightningEnvironment
from torch import Tensor, nn

from cassm_torch.analyses import Analyses
from cassm_torch.choices import require_integer
from cassm_torch.data.batches import Windows, read_batch
from cassm_torch.data.checks import checked_inputs
from cassm_torch.data.conversion import shape_of
from cassm_torch.data.datamodules import RecordingDataModule
from cassm_torch.data.readers.objects import as_recording
from cassm_torch.data.recording import Recording
from cassm_torch.data.selection import pick_units
from cassm_torch.errors import InputError
from cassm_torch.gpus import gpu_is_usable
from cassm_torch.model.footprint import Job
from cassm_torch.model.likelihoods.registry import check_settings
from cassm_torch.model.settings import ModelSettings
from cassm_torch.model.state_space import N_FOLDS, StateSpaceModel
from cassm_torch.posterior.axes import result_axes
from cassm_torch.posterior.online import OnlineFilter
from cassm_torch.posterior.posterior import Posterior
from cassm_torch.posterior.prediction import infer_recording
from cassm_torch.posterior.snapshot import Snapshot
from cassm_torch.training.calibration import calibrate
from cassm_torch.training.fitting import Fit, Resumable, fit_model
from cassm_torch.training.settings import TrainingSettings
from cassm_torch.training.storage import SavedModel, load_model, save_model

logger = logging.getLogger(__name__)


class CASSM(Analyses):
    """A computation-aware state-space model of a neural population.

    Data are (trial, time, neuron) arrays or tensors, lists of (time, neuron) trials, or a
    `Recording`. NaN means "not observed". Times are in seconds.

    Args:
        n_actions: How many projections of the data the filter looks at. It is capped at the
            number of neurons.
        likelihood: "gaussian" for real values. For counts, "mixture", or the quicker and poorer
            "poisson" and "anscombe". "auto" takes the best one for the data and their size.
        prior: The spatial prior: "loadings", the exact "kernel", its linear-cost "features",
            "loadings+kernel", "loadings+features" or "auto".
        policy: The projections: "loadings", "block", "dense", "random", "identity" or "auto".
        temporal_kernel: "matern12", "matern32", "matern52", "oscillation", "slow+fast", or
            "auto", which takes "slow+fast" for "mixture" and "poisson", and otherwise "matern32".
        n_timescales: How many such kernels are mixed. Only the first oscillates.
        trial_locked: Whether to learn a mean that follows the time in the trial, if the trials
            turn out to be aligned.
        n_patterns: For counts on aligned trials, how many ways of differing whole trials have.
        spatial_kernel: "matern12", "matern32", "matern52" or "rbf".
        n_coordinates: The dimension of learned coordinates, for a kernel without given ones.
        n_features: The number of inducing points of the "features" prior.
        local_field: For real values with locations, whether to add the activity that near
            neighbours share, if the validation data show any.
        noise: "diagonal", or "block" for noise shared by neurons of one label or neighbourhood.
        smoothing: The width of Gaussian smoothing before the Anscombe transform, or "learned".
            Smoothing makes the noise correlated in time, and so the error bars too narrow.
        dtype: "float32", "float64", or "auto", which is float32 unless the data's offset dwarfs
            their signal. The small factorisations are float64 in any case.
        traces: For real values. "linear" gives each cell slow activity of its own, and predicts it
            from the others by regression too. "networks" adds networks, and "off" is the plain
            Gaussian model. None chooses by the data's size.
        max_epochs: The most passes over the training trials.
        batch_size: The most trials in a training step. It is lowered for few or very large ones.
        learning_rate: Adam's first step size. It halves whenever validation stalls.
        patience: Training stops after this many epochs without a better validation score.
        validation_fraction: The share of trials set aside for that score.
        monitor: That score: the "loss", or "co_smoothing", how well hidden neurons are predicted.
        seed: Fixes the split, the initialisation, the batches and the samples.
        device: "auto", "cpu", "cuda" or "cuda:1" and the like.
        progress: Whether to show a progress bar.
    """

    def __init__(
        self,
        n_actions: int = ModelSettings.n_actions,
        *,
        likelihood: str = ModelSettings.likelihood,
        prior: str = ModelSettings.prior,
        policy: str = ModelSettings.policy,
        temporal_kernel: str = ModelSettings.temporal_kernel,
        n_timescales: int = ModelSettings.n_timescales,
        trial_locked: bool = ModelSettings.trial_locked,
        n_patterns: int = ModelSettings.n_patterns,
        spatial_kernel: str = ModelSettings.spatial_kernel,
        n_coordinates: int = ModelSettings.n_coordinates,
        n_features: int = ModelSettings.n_features,
        local_field: bool = ModelSettings.local_field,
        noise: str = ModelSettings.noise,
        smoothing: float | str = ModelSettings.smoothing,
        dtype: str = ModelSettings.dtype,
        traces: str | None = ModelSettings.traces,
        max_epochs: int = TrainingSettings.max_epochs,
        batch_size: int = TrainingSettings.batch_size,
        learning_rate: float = TrainingSettings.learning_rate,
        patience: int = TrainingSettings.patience,
        validation_fraction: float = TrainingSettings.validation_fraction,
        monitor: str = TrainingSettings.monitor,
        seed: int = TrainingSettings.seed,
        device: str = "auto",
        progress: bool = False,
    ) -> None:
        self.settings = ModelSettings(
            n_actions=n_actions,
            likelihood=likelihood,
            prior=prior,
            policy=policy,
            temporal_kernel=temporal_kernel,
            n_timescales=n_timescales,
            trial_locked=trial_locked,
            n_patterns=n_patterns,
            spatial_kernel=spatial_kernel,
            n_coordinates=n_coordinates,
            n_features=n_features,
            local_field=local_field,
            noise=noise,
            smoothing=smoothing,
            dtype=dtype,
            traces=traces,
        )
        check_settings(self.settings)
        self.training = TrainingSettings(
            max_epochs=max_epochs,
            batch_size=batch_size,
            learning_rate=learning_rate,
            patience=patience,
            validation_fraction=validation_fraction,
            monitor=monitor,
            seed=seed,
        )
        self.device, self.progress = _checked_device(device), progress
        self._fit: Fit | None = None

    def __repr__(self) -> str:
        defaults = asdict(ModelSettings()) | asdict(TrainingSettings())
        given = asdict(self.settings) | asdict(self.training)
        changed = [f"{name}={value!r}" for name, value in given.items() if value != defaults[name]]
        return f"CASSM({', '.join(changed)})"

    def fit(
        self,
        y: Any,
        bin_size: float | None = None,
        locations: Any = None,
        *,
        labels: Any = None,
        conditions: Any = None,
        inputs: Any = None,
    ) -> Self:
        """Learn every parameter from `y`, starting afresh.

        `locations` are (neuron, dimension) coordinates. `labels` name each neuron's region or cell
        type, with one column for each kind of label. `conditions` label the trials, and each gets a
        mean of its own. `inputs` are known (trial, time, input) signals, such as a stimulus. A
        model fitted with either needs it in later calls too.
        """
        shape = shape_of(y.values if isinstance(y, Recording) else y)
        if len(shape) == 3:
            # The least that any fit needs: a hopeless one is refused before its data are read.
            Job(self.settings, 1, 1, shape[2], training=True).require_room([], self.device)
        recording = as_recording(
            y,
            bin_size=bin_size,
            locations=locations,
            labels=labels,
            conditions=conditions,
            inputs=inputs,
        )
        return self.fit_datamodule(self._split(recording))

    def fit_datamodule(
        self,
        data: RecordingDataModule,
        trainer: Mapping[str, Any] | None = None,
        checkpoints: Resumable | None = None,
    ) -> Self:
        """`fit` on data that are split already. `trainer` holds options of Lightning's Trainer."""
        self._fit = fit_model(
            self.settings,
            self.training,
            data,
            trainer_options=self._one_process() if trainer is None else trainer,
            progress=self.progress,
            checkpoints=checkpoints,
        )
        return self

    def compare_actions(
        self, y: Any, n_actions: Sequence[int] = (2, 4, 8, 16, 32), *, bin_size: float | None = None
    ) -> dict[str, np.ndarray]:
        """Fit a copy of this model for each number of actions, and score it on the validation data.

        The columns are "n_actions", "co_smoothing" (bits per spike for counts, or else R²) and
        "projection_share". Locations, labels, conditions and inputs come in a `Recording`.
        """
        data = y
        if not isinstance(y, RecordingDataModule):
            data = self._split(as_recording(y, bin_size=bin_size))
        if np.ndim(n_actions) != 1 or not len(n_actions):
            raise InputError(f"n_actions is {n_actions!r}. Give a list, such as [2,4,8].")
        for count in n_actions:
            require_integer("n_actions", count, least=1)
        if not data.holds_out_validation:
            raise InputError(
                "No data are set aside to compare on. Raise validation_fraction, or give more data."
            )
        rows, other = [], copy(self)
        for count in sorted({min(int(count), data.train.values.shape[2]) for count in n_actions}):
            other.settings = replace(self.settings, n_actions=count)
            rows.append({"n_actions": count, **other.fit_datamodule(data)._validation_scores(data)})
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def smooth(self, y: Any, *, conditions: Any = None, inputs: Any = None) -> Posterior:
        """The activity of every neuron, given the whole of each trial."""
        return self._posterior(y, self._checked(y, conditions, inputs), smooth=True)

    def filter(self, y: Any, *, conditions: Any = None, inputs: Any = None) -> Posterior:
        """The activity of every neuron, given each trial up to and including the bin.

        With `smoothing`, each bin holds some of the later ones, so the result isn't causal.
        """
        return self._posterior(y, self._checked(y, conditions, inputs), smooth=False)

    def forecast(
        self,
        y: Any,
        steps: int = 10,
        *,
        conditions: Any = None,
        inputs: Any = None,
        future_inputs: Any = None,
    ) -> Posterior:
        """The activity in the `steps` bins after each trial's end.

        `future_inputs` are the inputs in those bins. Left out, they stay at their training means.
        """
        require_integer("steps", steps, least=1)
        recording = self._checked(y, conditions, inputs)
        if future_inputs is not None:
            future_inputs = checked_inputs(future_inputs, len(recording.values), steps)
            self._require_inputs(future_inputs)
        return self._posterior(y, recording, smooth=True, steps=steps, future_inputs=future_inputs)

    def online(self, *, condition: Any = None) -> OnlineFilter:
        """A filter for one trial that takes a bin at a time, and gives what `filter` would."""
        return OnlineFilter(Snapshot(self.module), self._checked, condition)

    def loss(self, y: Any, *, conditions: Any = None, inputs: Any = None) -> Tensor:
        """The training objective of one batch: a differentiable scalar, in nats for each entry."""
        recording = self._checked(y, conditions, inputs)
        n_trials, n_bins, _ = recording.values.shape
        batch = read_batch(recording, Windows.whole(range(n_trials), n_bins))
        return self.module.objective(batch.to(self.module.device))

    def calibrate(
        self, y: Any, locations: Any = None, *, conditions: Any = None, inputs: Any = None
    ) -> Self:
        """Set the error bars and the latents' axes afresh, as the last step of `fit` does.

        Call it with the training data after moving `parameters()` with an optimiser of your own.
        """
        recording = as_recording(self._checked(y, conditions, inputs), locations=locations)
        calibrate(self.module, self._split(recording))
        return self

    @property
    def module(self) -> StateSpaceModel:
        """The `torch.nn.Module` that holds the parameters."""
        return self._fitted.model

    @property
    def history(self) -> list[dict[str, float]]:
        """Each epoch's losses and scores."""
        return self._fitted.history

    @property
    def loadings(self) -> np.ndarray:
        """A copy of the (neuron, mode) orthonormal axes that `Posterior.latents` are given on.

        They act on the model's signal: log rates for "poisson", or else standardised data.
        """
        return self.module.latent_basis.cpu().numpy().copy()

    @property
    def coordinates(self) -> np.ndarray | None:
        """A copy of the spatial kernel's (neuron, dimension) coordinates, in lengthscales.

        They are learned unless locations were given. A prior without a kernel has None.
        """
        prior = self.module.spatial.smooth
        if prior is None:
            return None
        return (prior.coordinates / prior.kernel.lengthscale).detach().cpu().numpy()

    def parameters(self) -> Iterator[nn.Parameter]:
        """What `loss` is differentiable in, for an optimiser of your own."""
        return self.module.parameters()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model, atomically."""
        save_model(path, SavedModel(self.settings, self.training, self._fitted))

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, device: str = "auto") -> Self:
        """Read a saved model. Loading runs no code from the file."""
        saved = load_model(path)
        estimator = cls(**asdict(saved.settings), **asdict(saved.training), device=device)
        saved.fit.model.to(estimator.device)
        estimator._fit = saved.fit
        return estimator

    @property
    def _fitted(self) -> Fit:
        if self._fit is None:
            raise InputError("This model isn't fitted yet. Call fit, or CASSM.load, first.")
        return self._fit

    def _split(self, recording: Recording) -> RecordingDataModule:
        data = RecordingDataModule(
            recording,
            batch_size=self.training.batch_size,
            validation_fraction=self.training.validation_fraction,
            seed=self.training.seed,
        )
        data.scored_on_validation = False
        return data

    def _one_process(self) -> dict[str, Any]:
        return {
            "accelerator": self.device.type,
            "devices": 1 if self.device.type == "cpu" else [self.device.index or 0],
            # One process, even inside a SLURM job whose other tasks Lightning would wait for.
            "plugins": [LightningEnvironment()],
        }

    @torch.no_grad()
    def _validation_scores(self, data: RecordingDataModule) -> dict[str, float]:
        model, sums, shares, sizes = self.module, np.zeros(2), [], []
        engine = model.engine(for_scoring=True)
        for batch in data.validation_batches():
            for fold in range(N_FOLDS):
                terms = model.co_smoothing(batch.to(model.device), fold, engine)
                sums += [float(term) for term in terms]
            posterior = self.smooth(batch.y, conditions=batch.conditions, inputs=batch.inputs)
            shares.append(posterior.projection_share)
            sizes.append(len(batch.y))
        return {
            "co_smoothing": float(sums[0] / sums[1]) if sums[1] > 0 else np.nan,
            "projection_share": float(np.average(shares, weights=sizes)),
        }

    def _require_neurons(self, found: int) -> None:
        if found != (expected := self.module.sizes.n_neurons):
            raise InputError(
                f"The data have {found} neurons on their last axis, and the model was fitted to "
                f"{expected}. Give (trial, time, {expected}), with NaN for neurons that are absent."
            )

    def _require_ids(self, ids: np.ndarray | None) -> None:
        if ids is None or self.module.unit_ids is None:
            return
        found, fitted = ids.astype(str), self.module.unit_ids.astype(str)
        if len(differing := np.flatnonzero(found != fitted)):
            first = differing[0]
            raise InputError(
                f"{len(differing)} unit ids differ from those of the fit: neuron {first} is "
                f"{found[first]}, and was {fitted[first]}. Give the same units in the same order. "
                "To match them by position, give the values without ids, as an array."
            )

    def _require_inputs(self, inputs: np.ndarray | None) -> None:
        found, expected = 0 if inputs is None else inputs.shape[2], self.module.sizes.n_inputs
        if found != expected:
            raise InputError(
                f"The model was fitted with {expected} inputs, and the data have {found}. "
                "Give the same inputs as in fit."
            )

    def _checked(self, y: Any, conditions: Any = None, inputs: Any = None) -> Recording:
        sizes = self.module.sizes
        recording = as_recording(y, bin_size=sizes.bin_size, conditions=conditions, inputs=inputs)
        recording = pick_units(recording, self.module.unit_ids)
        self._require_neurons(recording.values.shape[2])
        self._require_ids(recording.unit_ids)
        self._require_inputs(recording.inputs)
        self.module.check_data(recording)
        if sizes.conditions and recording.conditions is None:
            raise InputError(
                "The model has a mean for each condition. Give conditions, one a trial."
            )
        if recording.conditions is not None and (
            new := sorted(set(recording.conditions.tolist()) - set(sizes.conditions))
        ):
            logger.warning("Conditions %s weren't in the fit, and get the common mean.", new[:5])
        return recording

    def _posterior(
        self,
        y: Any,
        recording: Recording,
        *,
        smooth: bool,
        steps: int = 0,
        future_inputs: np.ndarray | None = None,
    ) -> Posterior:
        snapshot = Snapshot(self.module)
        parts = infer_recording(
            snapshot, recording, smooth=smooth, steps=steps, future_inputs=future_inputs
        )
        first = y[0] if isinstance(y, list | tuple) else y
        return Posterior(
            snapshot,
            parts,
            result_axes(recording, steps),
            device=first.device if isinstance(first, Tensor) else None,
            generator=torch.Generator().manual_seed(int(self.training.seed)),
        )


def _checked_device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if gpu_is_usable() else "cpu")
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    # Apple's MPS has no float64, which the factorisations need.
    if device is None or device.type not in ("cpu", "cuda"):
        raise InputError(f'device is {name!r}. Use "auto", "cpu" or "cuda".')
    if device.type == "cuda" and not (
        gpu_is_usable(required=True) and (device.index or 0) < torch.cuda.device_count()
    ):
        raise InputError(f'device is {name!r}, but PyTorch finds no such GPU. Use device="cpu".')
    return device
