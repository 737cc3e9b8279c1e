"""The part of a run's data that its report looks at, whose size doesn't grow with the data."""

from typing import NamedTuple

import numpy as np

from cassm_torch.data.batches import Windows, read_batch, read_windows
from cassm_torch.data.datamodules import RecordingDataModule
from cassm_torch.data.readers.objects import as_recording
from cassm_torch.data.recording import Recording
from cassm_torch.evaluation.plots import evenly_spaced

_MOST_VALUES, _MOST_BINS, _FEWEST_BINS = 2**23, 400, 16
_SCORED_BINS, _TRAINING_BINS = 4000, 12_000


class Excerpt(NamedTuple):
    recording: Recording
    kind: str  # "test", "validation" or "training"
    rates: np.ndarray | None  # the true ones
    behaviour: dict[str, np.ndarray]


def scored_excerpt(data: RecordingDataModule, *, trial_locked: bool) -> Excerpt:
    """Test trials or, where there are none, validation data."""
    if data.test is not None:
        n_trials, n_bins, _ = data.test.values.shape
        windows = Windows(np.arange(n_trials), np.zeros(n_trials, int), n_bins)
        return _read(data.test, windows, _SCORED_BINS, "test", data.test_rates)
    windows = data.validation_windows
    if trial_locked and (windows.starts == 0).any():
        windows = windows.take(windows.starts == 0)
    kind = "validation" if data.holds_out_validation else "training"
    return _read(data.train, windows, _SCORED_BINS, kind)


def training_excerpt(data: RecordingDataModule) -> Excerpt:
    return _read(data.train, data.train_windows, _TRAINING_BINS, "training")


def _read(
    source: Recording, windows: Windows, n_bins: int, kind: str, rates: np.ndarray | None = None
) -> Excerpt:
    n_bins = max(_FEWEST_BINS, min(n_bins, _MOST_VALUES // source.values.shape[2]))
    size = min(windows.size, _MOST_BINS, n_bins)
    windows = windows.take(evenly_spaced(len(windows.trials), n_bins // size))._replace(size=size)
    batch = read_batch(source, windows)
    recording = as_recording(
        batch.y.numpy(), bin_size=source.bin_size, conditions=batch.conditions, inputs=batch.inputs
    )
    signals = (source.behaviour or {}).items()
    return Excerpt(
        recording,
        kind,
        None if rates is None else read_windows(rates, windows).numpy(),
        {name: read_windows(signal, windows).numpy() for name, signal in signals},
    )
