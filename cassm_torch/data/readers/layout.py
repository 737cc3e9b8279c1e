"""From an array with its axes in any order to (trial, time, neuron)."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cassm_torch.choices import positive_seconds
from cassm_torch.data.recording import Recording
from cassm_torch.data.stored import StoredArray
from cassm_torch.errors import InputError

logger = logging.getLogger(__name__)

_AXES = ("trial", "time", "neuron")
_MOST_VALUES_READ_AT_ONCE = 1 << 25


def arrange(
    array: Any,
    *,
    axes: str | Sequence[str] | None,
    bin_size: float | None,
    window: float | None = None,
    start: float = 0.0,
    **sides: Any,
) -> Recording:
    """A recording of `array`. With no trial axis it is one trial, or pieces of `window` seconds."""
    names = _axis_names(axes, array.shape)
    if bin_size is None:
        raise InputError(
            "The file doesn't give its bin size. Set bin_size (data.bin_size) to the seconds "
            "from one bin or frame to the next: 30 frames a second is 0.0333."
        )
    size = dict(zip(names, array.shape, strict=True))
    if not math.prod(array.shape):
        raise InputError(f"The array is empty: its shape is {array.shape}. Choose another.")
    n_bins = size["time"]
    if "trial" not in size:
        if window is not None:
            n_bins = min(n_bins, _window_bins(window, bin_size))
        firsts = np.arange(0, size["time"], n_bins)
        size["trial"], sides["start_times"] = len(firsts), start + firsts * bin_size
        if size["time"] % n_bins:
            sides["lengths"] = np.minimum(n_bins, size["time"] - firsts)
    elif window is not None:
        raise InputError("The array is already cut into trials. Leave window out.")
    dtype = np.result_type(array.dtype, np.float32) if "lengths" in sides else array.dtype
    shape = size["trial"], n_bins, size["neuron"]
    values = StoredArray.of(_Trials(array, names, shape, dtype))
    small = values.size <= _MOST_VALUES_READ_AT_ONCE
    try:
        return Recording(np.asarray(values) if small else values, bin_size, **sides)
    except OSError as error:
        raise InputError(f"Can't read the array ({error}). Copy or save it again.") from error


@dataclass(frozen=True, eq=False)
class _Trials:
    """Reads some bins of one trial from `array`, with NaN past the end of a short last piece."""

    array: Any
    axes: tuple[str, ...]
    shape: tuple[int, int, int]
    dtype: np.dtype
    ndim = 3

    def __getitem__(self, key: tuple[int, slice]) -> np.ndarray:
        trial, bins = key
        offset = 0 if "trial" in self.axes else trial * self.shape[1]
        time = slice(offset + bins.start, offset + bins.stop)
        index = {"trial": trial, "time": time, "neuron": slice(None)}
        block = np.asarray(self.array[tuple(index[axis] for axis in self.axes)], self.dtype)
        if self.axes.index("neuron") < self.axes.index("time"):
            block = block.T
        if (missing := bins.stop - bins.start - len(block)) > 0:
            block = np.pad(block, ((0, missing), (0, 0)), constant_values=np.nan)
        return np.ascontiguousarray(block)


def _axis_names(axes: str | Sequence[str] | None, shape: tuple[int, ...]) -> tuple[str, ...]:
    if len(shape) not in (2, 3):
        raise InputError(
            f"The array has the shape {shape}. Give one with the axes (trial, time, neuron) or "
            "(time, neuron), in any order. For spike times, call cassm_torch.bin_spikes."
        )
    if axes is None:
        if len(shape) == 3:
            return _AXES
        raise InputError(
            f'Which axis of the {shape} array is time? Set axes="time,neuron" for {shape[1]:,} '
            f'neurons, or axes="neuron,time" for {shape[0]:,} (on the command line, '
            "data.axes=[time,neuron] or data.axes=[neuron,time])."
        )
    parts = axes if isinstance(axes, Sequence) and not isinstance(axes, str) else [axes]
    names = tuple(name.strip().lower() for part in parts for name in str(part).split(","))
    if sorted(names) != sorted(wanted := _AXES[-len(shape) :]):
        raise InputError(
            f"axes is {axes!r}, but the array has the shape {shape}. "
            f"Name each of {', '.join(wanted)} once, in the array's order."
        )
    return names


def _window_bins(window: float, bin_size: float) -> int:
    n_bins = int(positive_seconds(window, "window") / bin_size * (1 + 1e-6))
    if n_bins < 1:
        raise InputError(f"window ({window:g} s) must be at least bin_size ({bin_size:g} s).")
    if not math.isclose(n_bins * bin_size, window, rel_tol=1e-5):
        logger.warning(f"Pieces last {n_bins * bin_size:g} s, the whole bins in {window:g} s.")
    return n_bins
