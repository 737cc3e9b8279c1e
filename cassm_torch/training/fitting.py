"""A whole fit: initialise from the data, train, keep the best epoch, calibrate."""

import logging
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from cassm_torch.data.datamodules import RecordingDataModule
from cassm_torch.errors import InputError
from cassm_torch.model.defaults import resolve
from cassm_torch.model.design import MOST_FUNCTIONS
from cassm_torch.model.footprint import Job
from cassm_torch.model.likelihoods.registry import model_class
from cassm_torch.model.settings import ModelSettings, Sizes
from cassm_torch.model.state_space import StateSpaceModel
from cassm_torch.training.calibration import calibrate
from cassm_torch.training.callbacks import EpochProgress
from cassm_torch.training.initialisation import initial_model
from cassm_torch.training.module import CASSMModule
from cassm_torch.training.schedule import Schedule
from cassm_torch.training.settings import TrainingSettings

_LEAST_STEPS = 4  # in an epoch, so that few trials or one long one get enough of them
_STEP_BINS = 800  # for a network: fewer make its gradient too noisy, and more only cost time

History = list[dict[str, float]]


class Resumable(Protocol):
    """A callback that saves a fit as it goes, and may hold an earlier attempt's state."""

    saved: dict[str, Any]
    trained: bool
    first: bool  # whether this process is rank 0

    def restore(self) -> "Fit": ...

    def save(self, model: StateSpaceModel, history: History) -> None: ...

    def finish(self, model: StateSpaceModel, history: History) -> None: ...


class Diverged(InputError):
    """The loss stopped being a number."""


class Fit(NamedTuple):
    model: StateSpaceModel
    history: History


def fit_model(
    settings: ModelSettings,
    training: TrainingSettings,
    data: RecordingDataModule,
    *,
    trainer_options: Mapping[str, Any],
    progress: bool,
    checkpoints: Resumable | None = None,
) -> Fit:
    """`trainer_options` go to Lightning's `Trainer`. The model ends on the device it trained on.

    With `checkpoints`, the fit carries on from the last one. Only rank 0 is calibrated.
    """
    recording = data.train
    settings = resolve(settings, recording)
    _, n_bins, n_neurons = recording.values.shape
    if checkpoints and checkpoints.saved and not checkpoints.saved["sizes"].get("step_windows"):
        data.split_as_format_1()
    n_windows = len(data.train_windows.trials)
    step_windows = min(data.batch_size, math.ceil(n_windows / _LEAST_STEPS))
    sizes = Sizes(
        recording.bin_size,
        n_neurons,
        trained_bins=n_bins if recording.lengths is None else int(recording.lengths.max()),
        conditions=()
        if recording.conditions is None
        else tuple(sorted(set(recording.conditions.tolist()))),
        n_inputs=0 if recording.inputs is None else recording.inputs.shape[2],
        step_windows=step_windows,
        count_sites="separate",
        exposure=min(max(_STEP_BINS / (step_windows * data.train_windows.size), 0.25), 4.0),
    )
    batches, validation = data.train_batches, data.validation_batches
    with quiet_lightning():
        if checkpoints is not None:
            callbacks = [*trainer_options.get("callbacks", []), checkpoints]
            trainer_options = {**trainer_options, "callbacks": callbacks}
        trainer = _trainer(training, trainer_options, progress=progress)
        device = trainer.strategy.root_device
        job = Job(
            settings,
            min(data.batch_size, len(data.train_windows.trials)),
            data.train_windows.size,
            n_neurons,
            training=True,
            scattered=any(group.scattered is not None for group in next(batches()).gaps),
            n_regressors=sizes.n_inputs
            + (1 + len(sizes.conditions)) * (1 + MOST_FUNCTIONS * settings.trial_locked),
        )
        model_class(settings).require_room(job, device)
        if checkpoints is not None and checkpoints.saved:
            model, history = checkpoints.restore()
        else:
            # DDP then copies rank 0's parameters and buffers to every rank.
            model = initial_model(
                settings,
                sizes,
                batches,
                validation=validation if data.holds_out_validation else None,
                locations=recording.locations,
                labels=recording.labels,
                seed=training.seed,
            )
            history = []
            if checkpoints is not None:
                checkpoints.save(model, history)
        data.step_windows = model.sizes.step_windows or data.batch_size
        ratio = data.holds_out_validation * len(data.validation_windows.trials) / n_windows
        module = CASSMModule(model, training, validation_ratio=ratio)
        impatient = model.sizes.step_windows > 0
        schedule = Schedule(model.parts(), training.patience, impatient=impatient, blind=not ratio)
        trainer.callbacks.insert(0, schedule)  # type: ignore[attr-defined]
        module.history = history
        if checkpoints is None or not checkpoints.trained:
            if training.max_epochs > 0:
                _train(trainer, module, data)
            if checkpoints is not None:
                checkpoints.finish(model, history)
    if checkpoints is not None and not checkpoints.first:
        return Fit(model, history)
    model.zero_grad()
    trainer.strategy.optimizers = []  # Adam's state is twice the size of the model
    calibrate(model.to(device), data)
    model.unit_ids = recording.unit_ids
    return Fit(model, module.history)


def _train(trainer: Trainer, module: CASSMModule, data: RecordingDataModule) -> None:
    try:
        with torch.enable_grad():
            trainer.fit(module, datamodule=data)
    except (torch.linalg.LinAlgError, FloatingPointError) as error:  # type: ignore[attr-defined]
        cause = error if isinstance(error, FloatingPointError) else "a factorisation failed"
        message = (
            f"Training diverged with learning_rate={module.settings.learning_rate}: {cause} in "
            f'epoch {trainer.current_epoch}. Lower it, or use dtype="float64".'
        )
        raise Diverged(message) from error


def _trainer(training: TrainingSettings, options: Mapping[str, Any], *, progress: bool) -> Trainer:
    callbacks = [EpochProgress()] if progress else []
    try:
        return Trainer(
            **{
                "logger": False,
                **options,
                "callbacks": [*callbacks, *options.get("callbacks", [])],
            },
            max_epochs=training.max_epochs,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
            inference_mode=False,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
        )
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"The trainer settings can't be used: {error}") from None


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's hardware report and its advice, none of which a user here can act on."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            for message in (
                ".*many workers",
                ".*`srun` command is available",
                ".*logging interval",
                ".*LeafSpec",
                ".*transfer_batch_to_device",
            ):
                warnings.filterwarnings("ignore", message=message)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
