"""A few last steps in which the validation data, having served, are learned from too."""

import math

import numpy as np
import torch

from cassm_torch import shards
from cassm_torch.data.batches import Windows, read_batch
from cassm_torch.data.datamodules import RecordingDataModule
from cassm_torch.model.state_space import Part, StateSpaceModel
from cassm_torch.training.module import adam
from cassm_torch.training.shares import settle_gradients

# Nothing shows when these steps overfit, so they are few and small, and only some of their change
# is kept. The values were chosen on the spike recordings that docs/benchmarks.md names.
_MOST_STEPS, _PACE, _KEPT = 40, 0.25, 0.6
_NEW_SHARE = 0.25  # of a step's windows, since the others have been seen many times


def absorb(
    model: StateSpaceModel, data: RecordingDataModule, learning_rate: float, n_epochs: int
) -> None:
    """What sessions share stays as it is."""
    shared = model.shared_parameters() if model.sizes.n_modes else set()
    parts = [
        part._replace(
            parameters={
                name: value
                for name, value in part.parameters.items()
                if value.requires_grad and value not in shared
            }
        )
        for part in model.parts()
    ]
    for part in parts if n_epochs else ():
        _continue(model, part, data, _PACE * learning_rate, min(_MOST_STEPS, 2 * n_epochs))
    model.zero_grad()


def _continue(
    model: StateSpaceModel, part: Part, data: RecordingDataModule, rate: float, n_steps: int
) -> None:
    values, optimiser = list(part.parameters.values()), adam([part], rate, model.sizes.n_neurons)
    before = [value.detach().clone() for value in values]
    random, size = np.random.default_rng(data.seed), data.step_windows
    old, new = data.train_windows, data.validation_windows
    for step in range(n_steps):
        count = min(len(new.trials), math.floor(size * _NEW_SHARE + random.random()))
        first, second = (
            own.take(random.permutation(len(own.trials))[:wanted])
            for own, wanted in ((new, count), (old, size - count))
        )
        trials, starts = np.r_[first.trials, second.trials], np.r_[first.starts, second.starts]
        batch = read_batch(data.train, Windows(trials, starts, old.size))
        batch = batch.salted(7919 * (step + 1)).to(model.device)
        model.zero_grad()
        with torch.enable_grad():
            model.part_loss(part.name, batch).backward()
        if shards.held():
            settle_gradients(model)
        optimiser.step()
    with torch.no_grad():
        for value, start in zip(values, before, strict=True):
            value.lerp_(start, 1 - _KEPT)
