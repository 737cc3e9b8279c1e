"""A whole fit: initialise from the data, train, keep the best epoch, calibrate."""

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from cassm_torch import shards
from cassm_torch.data.datamodules import RecordingDataModule
from cassm_torch.data.sessions import SessionsDataModule
from cassm_torch.errors import InputError
from cassm_torch.model.sessions import Sessions
from cassm_torch.model.settings import ModelSettings
from cassm_torch.model.state_space import StateSpaceModel
from cassm_torch.training.absorbing import absorb
from cassm_torch.training.calibration import (
    calibrate,
    set_own_axes,
    set_shared_axes,
    shared_axes,
)
from cassm_torch.training.callbacks import EpochProgress
from cassm_torch.training.drift import allow_for_drift, measure_drift, set_drift
from cassm_torch.training.module import CASSMModule
from cassm_torch.training.schedule import Schedule
from cassm_torch.training.settings import TrainingSettings
from cassm_torch.training.starting import blueprints, start

_SMALL_STEP_VALUES = 2**18

History = list[dict[str, float]]


class Resumable(Protocol):
    """A callback that saves a fit as it goes, and may hold an earlier attempt's state."""

    saved: dict[str, Any]
    trained: bool
    first: bool  # whether this process is rank 0

    def restore(self) -> "Fit": ...

    def save(self, sessions: Sessions, history: History) -> None: ...

    def finish(self, sessions: Sessions, history: History) -> None: ...


class Diverged(InputError):
    """The loss stopped being a number."""


class Fit(NamedTuple):
    sessions: Sessions
    history: History


def fit_model(
    settings: ModelSettings,
    training: TrainingSettings,
    data: SessionsDataModule,
    *,
    trainer_options: Mapping[str, Any],
    progress: bool,
    checkpoints: Resumable | None = None,
    joining: Sequence[StateSpaceModel] = (),
) -> Fit:
    """`trainer_options` go to Lightning's `Trainer`. The model ends on the device it trained on.

    With `checkpoints`, the fit carries on from the last one. Under DDP only rank 0 is
    calibrated. With `joining`, the sessions of an earlier fit, only what is per neuron is learned.
    """
    first = joining[0] if joining else None
    plans, splits = blueprints(settings, data, first), list(data.sessions.values())
    with quiet_lightning(), _threads_for(splits):
        if checkpoints is not None:
            callbacks = [*trainer_options.get("callbacks", []), checkpoints]
            trainer_options = {**trainer_options, "callbacks": callbacks}
        trainer = _trainer(training, trainer_options, progress=progress)
        for plan in plans.values():
            plan.require_room(trainer.strategy.root_device)
        if checkpoints is not None and checkpoints.saved:
            sessions, history = checkpoints.restore()
        else:
            # DDP then copies rank 0's parameters and buffers to every rank.
            sessions, history = start(plans, training.seed, first), []
            if checkpoints is not None:
                checkpoints.save(sessions, history)
        for model, split in zip(sessions.models, splits, strict=True):
            if model.sizes.step_windows:
                split.step_windows = model.sizes.step_windows
            else:
                split.split_as_format_1()
        aside = sum(len(s.validation_windows.trials) for s in splits if s.holds_out_validation)
        ratio = aside / sum(len(split.train_windows.trials) for split in splits)
        steps = [s.step_windows * s.train_windows.size * s.train.shape[2] for s in splits]
        module = CASSMModule(sessions, training, history, validation_ratio=ratio, step_sizes=steps)
        if checkpoints is None or not checkpoints.trained:
            if training.max_epochs > 0:
                _train(trainer, module, data)
            if checkpoints is not None:
                checkpoints.finish(sessions, history)
    if checkpoints is not None and not checkpoints.first and not shards.held():
        return Fit(sessions, history)
    sessions.zero_grad()
    trainer.strategy.optimizers = []  # Adam's state is twice the size of the model
    sessions.to(trainer.strategy.root_device)
    with _threads_for(splits):
        for model, split in zip(sessions.models, splits, strict=True):
            calibrate(model, split)
            if model.keeps_training and model.sizes.step_windows and split.spares_validation:
                absorb(model, split, training.learning_rate, len(history))
            model.unit_ids = split.train.unit_ids
        if sessions.names == [None]:
            set_own_axes(sessions.models[0], splits[0])
        else:
            _relate(sessions.models, splits, joining)
    return Fit(sessions, history)


def _relate(
    models: list[StateSpaceModel],
    data: list[RecordingDataModule],
    earlier: Sequence[StateSpaceModel],
) -> None:
    """Put named sessions on the same axes, and let them learn of drift from each other."""
    axes = earlier[0].mode_axes() if earlier else shared_axes(models, data)
    for model in models:
        set_shared_axes(model, axes)
        if earlier and earlier[0].sizes.n_modes:
            model.drifts.copy_(earlier[0].drifts)
    if not earlier:
        set_drift(models, data)
    if models[0].family == "poisson":
        for model, own in zip(models, data, strict=True):
            measure_drift(model, own)
        for model in models:
            allow_for_drift(model, [*earlier, *models])


def _train(trainer: Trainer, module: CASSMModule, data: SessionsDataModule) -> None:
    impatient = module.model.models[0].sizes.step_windows > 0
    schedule = Schedule(
        module.parts, module.settings.patience, impatient=impatient, blind=not module.held_out
    )
    trainer.callbacks.insert(0, schedule)  # type: ignore[attr-defined]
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
def _threads_for(splits: list[RecordingDataModule]) -> Iterator[None]:
    """Small steps gain nothing from a second thread, and stall on it when the cores are busy."""
    before = torch.get_num_threads()
    size = max(data.batch_size * data.train_windows.size * data.train.shape[2] for data in splits)
    torch.set_num_threads(1 if size <= _SMALL_STEP_VALUES else before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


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
