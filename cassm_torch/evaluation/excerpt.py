"""Parts of a recording whose size doesn't grow with the data."""

from typing import Any

import numpy as np

from cassm_torch.data.batches import Windows
from cassm_torch.evaluation.plots import evenly_spaced

_MOST_VALUES, _MOST_BINS = 2**23, 12_000
_LONGEST, _SHORTEST = 400, 16  # bins of one window


def bins_that_fit(n_neurons: int) -> int:
    """How many bins, over all trials, an excerpt holds."""
    return max(_SHORTEST, min(_MOST_BINS, _MOST_VALUES // n_neurons))


def excerpt(windows: Windows, n_neurons: int) -> Windows:
    """The starts of evenly spaced windows."""
    n_bins = bins_that_fit(n_neurons)
    size = min(windows.size, _LONGEST, n_bins)
    return windows.take(evenly_spaced(len(windows.trials), n_bins // size))._replace(size=size)


def read_block(values: Any, trials: Any, bins: slice) -> np.ndarray:
    """Read a trial at a time, so that no other bins are fetched from disk."""
    return np.stack([values[int(trial), bins] for trial in np.arange(len(values))[trials]])
