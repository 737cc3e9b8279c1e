"""Open an array in a `.npy` or an HDF5 file, without reading it."""

import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cassm_torch.errors import InputError, MissingFileError


def refuse_pointer(path: Path) -> None:
    """A clone made without Git LFS holds a few lines of text in place of each large file."""
    try:
        with path.open("rb") as file:
            start = file.read(200)
    except OSError:  # The reader that follows says what is wrong.
        return
    if start.startswith(b"version ") and b"\noid sha256:" in start:
        raise InputError(
            f"{path} is a Git LFS pointer, not the file itself. Install Git LFS and run "
            "`git lfs pull` in the clone, or download the file from the repository's web page."
        )


def open_array(path: str | os.PathLike[str], key: str | None = None) -> Any:
    """A memory map of a `.npy` file, or the dataset `key` of an HDF5 file."""
    file = Path(str(path)).expanduser()
    refuse_pointer(file)
    if key is not None or (file.is_file() and h5py.is_hdf5(file)):
        return open_dataset(file, key)
    try:
        return np.load(file, mmap_mode="r", allow_pickle=False)
    except FileNotFoundError:
        raise MissingFileError(f"{path} doesn't exist. Check the path.") from None
    except (ValueError, OSError, EOFError) as error:
        raise InputError(
            f"Can't read {path} ({error}). If it is truncated, copy it again; otherwise save "
            "an array of numbers with numpy.save."
        ) from None


def open_dataset(path: str | os.PathLike[str], key: str | None) -> h5py.Dataset:
    """The file stays open for as long as the dataset is in use."""
    refuse_pointer(Path(str(path)).expanduser())
    try:
        file = h5py.File(Path(str(path)).expanduser(), "r")
    except FileNotFoundError:
        raise MissingFileError(f"{path} doesn't exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"Can't read {path} ({error}). Give an HDF5 file.") from None
    found = None if key is None else file.get(str(key))
    if isinstance(found, h5py.Dataset) and found.ndim and found.dtype.kind in "biuf":
        return found
    names: list[str] = []
    with file:
        file.visititems(lambda name, x: names.append(name) if isinstance(x, h5py.Dataset) else None)
    held = f"Its datasets include: {', '.join(names[:20]) or 'none'}."
    if key is None:
        raise InputError(f"{path} is an HDF5 file: set data.key to the array's name. {held}")
    raise InputError(f"{path} has no array of numbers named {key}. {held}")
