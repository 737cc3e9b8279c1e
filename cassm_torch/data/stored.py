"""A (trial, time, neuron) view of an array on disk, which reads only what is indexed."""

import math
import mmap
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Int

from cassm_torch.memory import require_memory


@dataclass(frozen=True, eq=False)
class StoredArray:
    """`source` is an HDF5 dataset or a memory map.

    If it is (trial, time, neuron), `origins` are trial numbers. If it is (time, neuron), they are
    the rows at which trials of `n_bins` start.
    """

    source: Any
    origins: Int[np.ndarray, " trial"]
    n_bins: int
    neurons: slice | None = None  # a range of the source's, if not all of them
    ndim = 3

    @classmethod
    def of(cls, source: Any) -> "StoredArray":
        return cls(source, np.arange(source.shape[0]), source.shape[1])

    @property
    def shape(self) -> tuple[int, int, int]:
        return (
            len(self),
            self.n_bins,
            len(range(self.source.shape[-1])[self.neurons or slice(None)]),
        )

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    def __len__(self) -> int:
        return len(self.origins)

    def take(self, trials: Any) -> "StoredArray":
        return replace(self, origins=self.origins[trials])

    def __getitem__(self, key: Any) -> Any:
        trial, *rest = key if isinstance(key, tuple) else (key,)
        if not isinstance(trial, int | np.integer):
            part = self if trial is Ellipsis else self.take(trial)
            return np.asarray(part)[key if trial is Ellipsis else (slice(None), *rest)]
        start, stop = 0, self.n_bins
        if rest and isinstance(rest[0], slice) and rest[0].step in (None, 1):
            (start, stop, _), rest[0] = rest[0].indices(self.n_bins), slice(None)
        origin = int(self.origins[trial])
        bins = slice(start, stop)
        index = (slice(origin + start, origin + stop),) if self.source.ndim == 2 else (origin, bins)
        if self.neurons is None:
            return self.source[index][tuple(rest)]
        values = np.array(self.source[(*index, self.neurons)])
        _release_pages(getattr(self.source, "array", self.source))
        return values[tuple(rest)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        result_type = np.dtype(self.dtype if dtype is None else dtype)
        require_memory(self.size * result_type.itemsize, "Reading the whole array", "Index a part.")
        values = np.empty(self.shape, result_type)
        for trial, row in enumerate(values):
            row[:] = self[trial]
        return values


def _release_pages(array: Any) -> None:
    """The system maps more of a file than is read, so each rank would come to hold all of it."""
    if isinstance(array, np.memmap) and array.mode == "r" and hasattr(mmap, "MADV_DONTNEED"):
        while isinstance(array, np.ndarray):
            array = array.base
        array.madvise(mmap.MADV_DONTNEED)
