"""Write a posterior to HDF5, a block at a time."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import h5py
import numpy as np

from cassm_torch import shards
from cassm_torch.files import atomic_hdf5, atomic_path

FORMAT_VERSION = 1
_BLOCK_VALUES = 2**24


def blocks(shape: tuple[int, int, int]) -> Iterator[tuple[slice, slice]]:
    """Trials and bins that are small enough to expand together."""
    (n_trials, n_bins), n_neurons = shape[:2], shards.n_all(shape[2])
    bins = min(n_bins, max(1, _BLOCK_VALUES // n_neurons))
    trials = max(1, _BLOCK_VALUES // (bins * n_neurons))
    for trial in range(0, n_trials, trials):
        for start in range(0, n_bins, bins):
            yield slice(trial, trial + trials), slice(start, start + bins)


def write_predictions(path: str | os.PathLike[str], posterior: Any) -> None:
    """`posterior` gives NumPy arrays. Where the neurons are split, every rank calls this."""
    if shards.held():
        _write_from_each_rank(path, posterior)
        return
    with atomic_hdf5(path) as file:
        stores = _lay_out(file, posterior, posterior.latents, posterior.unit_ids)
        for trials, bins, arrays in _expanded(posterior):
            for store, array in zip(stores, arrays, strict=True):
                store[trials, bins] = array


def _write_from_each_rank(path: str | os.PathLike[str], posterior: Any) -> None:
    """HDF5 allows one writer, so the first rank lays the file out, and all fill in plain bytes."""
    latents, ids = posterior.latents, np.concatenate(shards.from_each(posterior.unit_ids))
    n_trials, n_bins, _ = posterior.shape
    with ExitStack() as stack:
        layout = None
        with shards.together():
            if shards.is_first():
                temporary = stack.enter_context(atomic_path(path))
                with temporary.open("w+b") as raw, h5py.File(raw, "w") as file:
                    stores = _lay_out(file, posterior, latents, ids)
                    for store in stores:
                        store[-1, -1, -1] = 0  # makes HDF5 set the space aside
                    layout = temporary, [store.id.get_offset() for store in stores]
        temporary, offsets = shards.from_each(layout)[0]
        rows = np.arange(n_trials * n_bins).reshape(n_trials, n_bins)
        places = (rows * len(ids) + shards.first_own()) * latents.itemsize
        with shards.together(), temporary.open("r+b") as raw:
            for trials, bins, arrays in _expanded(posterior):
                for offset, array in zip(offsets, arrays, strict=True):
                    values = array.reshape(-1, array.shape[2])
                    for place, row in zip(places[trials, bins].ravel(), values, strict=True):
                        raw.seek(offset + int(place))
                        raw.write(row.tobytes())
            raw.flush()
            os.fsync(raw.fileno())


def _lay_out(file: Any, posterior: Any, latents: np.ndarray, ids: np.ndarray) -> list[Any]:
    """Write what is small, and return the empty arrays of the data's size."""
    file.attrs.update(format_version=FORMAT_VERSION, bin_size=posterior.bin_size, level=0.95)
    file["latents"], file["bin_times"] = latents, posterior.bin_times
    file["padding"] = posterior.padding
    file["unit_ids"] = np.char.encode(ids.astype(str)) if ids.dtype.kind in "UO" else ids
    names, shape = ("mean", "variance", "lower", "upper"), (*posterior.shape[:2], len(ids))
    return [file.create_dataset(name, shape, latents.dtype) for name in names]


def _expanded(posterior: Any) -> Iterator[tuple[slice, slice, tuple[np.ndarray, ...]]]:
    for trials, bins in blocks(posterior.shape):
        part = posterior.select(trials=trials, bins=bins)
        yield trials, bins, (part.mean, part.variance, *part.interval(0.95))
