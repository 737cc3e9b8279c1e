"""The arrays of numbers in a NumPy, HDF5 or MATLAB file, by name."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import io, sparse

from cassm_torch.data.readers.array_files import open_array
from cassm_torch.errors import InputError

_DAMAGE = (OSError, ValueError, EOFError, IndexError, TypeError, zipfile.BadZipFile, zlib.error)


@dataclass(frozen=True)
class MatlabDataset:
    """An array of a v7.3 file with its axes as MATLAB shows them; HDF5 holds them reversed."""

    dataset: h5py.Dataset

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dataset.shape[::-1]

    @property
    def dtype(self) -> np.dtype:
        return self.dataset.dtype

    def __getitem__(self, key: tuple) -> np.ndarray:
        return self.dataset[key[::-1]].T


def list_arrays(path: Path) -> dict[str, tuple[int, ...]]:
    """The shape of each array. The one of a `.npy` file has an empty name."""
    with _reading(path):
        if path.suffix.lower() == ".npy":
            return {"": open_array(path).shape}
        if path.suffix.lower() == ".npz":
            return dict(_npz_shapes(path))
        return {name: array.shape for name, array in _arrays(path).items()}


def named_array(path: Path, key: str | None) -> Any:
    """The array `key`, or the only one. Those of `.npy` and HDF5 files stay on disk."""
    shapes = list_arrays(path)
    if not shapes:
        raise InputError(
            f"{path} has no array of numbers outside cells or objects. If it holds spike times, "
            "read them yourself (scipy.io.loadmat for MATLAB) and call cassm_torch.bin_spikes."
        )
    name = next(iter(shapes)) if key is None and len(shapes) == 1 else str(key).lstrip("/")
    if name not in shapes:
        name = name.replace(".", "/")  # a field of a struct
    if name not in shapes:
        if "" in shapes:
            raise InputError(f"{path} holds one array, without a name. Leave key out.")
        fault = "several arrays" if key is None else f"no array of numbers named {key}"
        held = ", ".join(f"{name} {shape}" for name, shape in list(shapes.items())[:20])
        raise InputError(f"{path} has {fault}. Set key (data.key) to one of: {held}.")
    with _reading(path):
        if path.suffix.lower() == ".npy":
            return open_array(path)
        if path.suffix.lower() == ".npz":
            with np.load(path, allow_pickle=False) as archive:
                return archive[name]
        array = _arrays(path)[name]
        return array.toarray() if sparse.issparse(array) else array


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*_DAMAGE, io.matlab.MatReadError) as error:
        raise InputError(
            f"Can't read {path} ({error}). If it is truncated or damaged, copy or save it again."
        ) from error


def _npz_shapes(path: Path) -> Iterator[tuple[str, tuple[int, ...]]]:
    npy = np.lib.format
    with zipfile.ZipFile(path) as archive:
        if {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist()) and {
            "indptr.npy",
            "row.npy",
            "coords.npy",
            "offsets.npy",
        } & set(archive.namelist()):
            raise InputError(
                f"{path} holds a SciPy sparse matrix. Make it dense with "
                "scipy.sparse.load_npz(path).toarray(), and save that with numpy.save."
            )
        for name in archive.namelist():
            with archive.open(name) as member:
                first = npy.read_magic(member) == (1, 0)
                read = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
                shape, _, dtype = read(member)
            if shape and dtype.kind in "biuf":
                yield name.removesuffix(".npy"), shape


def _arrays(path: Path) -> dict[str, Any]:
    matlab = path.suffix.lower() == ".mat"
    if matlab and not h5py.is_hdf5(path):
        found = dict(_fields("", io.loadmat(path)))
    else:
        found = {}

        def add(name: str, item: Any) -> None:
            # MATLAB keeps the contents of cells in #refs#, and text as integers.
            text = item.attrs.get("MATLAB_class") in (b"char", "char")
            if isinstance(item, h5py.Dataset) and not name.startswith("#") and not text:
                found[name] = MatlabDataset(item) if matlab else item

        h5py.File(path, "r").visititems(add)
    return {name: x for name, x in found.items() if x.shape and x.dtype.kind in "biuf"}


def _fields(prefix: str, struct: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        if name.startswith("__"):
            continue
        if value.dtype.names and value.size == 1:
            fields = dict(zip(value.dtype.names, value.item(), strict=True))
            yield from _fields(f"{prefix}{name}/", fields)
        else:
            yield prefix + name, value
