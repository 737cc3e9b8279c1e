"""Search (trial, time, neuron) values a piece at a time: they may fill most of the memory."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cassm_torch import shards

_PIECE_SIZE = 1 << 20


def pieces(values: Any) -> Iterator[tuple[int, int, np.ndarray]]:
    """Blocks of the values, in order, each with its first trial and bin."""
    n_trials, n_bins, n_neurons = values.shape
    bins = max(1, _PIECE_SIZE // n_neurons)
    trials = max(1, bins // n_bins)
    for trial in range(0, n_trials, trials):
        if trials > 1:
            yield trial, 0, np.asarray(values[trial : trial + trials])
            continue
        for start in range(0, n_bins, bins):
            yield trial, start, np.asarray(values[trial, start : start + bins])[None]


def first_where(values: Any, test: Callable[[np.ndarray], np.ndarray]) -> tuple[int, ...] | None:
    """The first position at which `test` holds."""
    for trial, start, piece in pieces(values):
        if (found := test(piece)).any():
            position = np.unravel_index(found.argmax(), found.shape)
            return trial + int(position[0]), start + int(position[1]), int(position[2])
    return None


def first_non_count(values: Any, *, whole: bool) -> tuple[int, ...] | None:
    if values.dtype.kind in "bu":
        return None
    # Both comparisons are false for NaN.
    if whole and values.dtype.kind == "f":
        return first_where(values, lambda piece: (piece < 0) | (np.floor(piece) < piece))
    return first_where(values, lambda piece: piece < 0)


def describe_position(position: tuple[int, ...]) -> str:
    trial, step, neuron = position
    return f"trial {trial}, bin {step}, neuron {shards.first_own() + neuron}"
