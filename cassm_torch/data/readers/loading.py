"""From a path to a `Recording`: chooses the reader."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cassm_torch.choices import positive_seconds
from cassm_torch.data.readers.array_files import open_array
from cassm_torch.data.readers.layout import arrange
from cassm_torch.data.readers.named_arrays import list_arrays, named_array
from cassm_torch.data.readers.phy import cluster_groups, read_phy, sample_rate
from cassm_torch.data.readers.suite2p import read_suite2p
from cassm_torch.data.readers.tables import find_time_column, parse_table, read_table
from cassm_torch.data.recording import Recording
from cassm_torch.errors import InputError, MissingFileError

_TABLES = (".csv", ".tsv", ".txt", ".dat", ".tab")
_OPTIONS = {
    "NWB": ("intervals", "align", "span", "series", "behaviour", "conditions", "labels"),
    "array": ("key", "axes"),
    "table": ("axes", "header", "time_column", "decimal"),
    "suite2p": ("key", "neuropil"),
    "Phy": ("groups",),
}


def load_recording(
    path: str | os.PathLike[str],
    *,
    bin_size: float | None = None,
    window: float | None = None,
    locations: Any = None,
    key: str | None = None,
    axes: str | Sequence[str] | None = None,
    header: bool | None = None,
    time_column: str | int | bool | None = None,
    decimal: str | None = None,
    neuropil: float | None = None,
    groups: str | Sequence[str] | None = None,
    intervals: str = "trials",
    align: str | None = None,
    span: tuple[float, float] | None = None,
    series: str | None = None,
    behaviour: str | Sequence[str] | None = None,
    conditions: str | None = None,
    labels: str | Sequence[str] | None = None,
) -> Recording:
    """Read an NWB, NumPy, HDF5 or MATLAB file, a table, or a suite2p or Phy folder.

    Short trials are padded with NaN. Spikes, units and trials that are left out are counted in a
    logged warning. An option that the format has no use for is an error.

    Args:
        path: The file or folder.
        bin_size: Width of a bin, in seconds. A time column or an NWB series gives its own.
        window: Cut a session into pieces of this many seconds.
        locations: Coordinates of each neuron: an array, a key in the same file, or another file.
        key: The array's name in the file. For suite2p, "F" (the default) or "spks".
        axes: The array's axes in order, such as "neuron,time". A 2-D array needs them.
        header: Whether a table's first row of numbers names its columns.
        time_column: A table's column of times, by name or number from 0; False for none.
        decimal: A table's decimal mark, where it is in doubt.
        neuropil: The share of suite2p's `Fneu` to subtract from `F`; 0.7 by default.
        groups: Phy's cluster groups to keep, such as "good"; by default all but noise.
        intervals: The NWB interval table whose rows are the trials.
        align: A column of that table, with the time to align each trial to.
        span: The start and end of a trial, in seconds relative to `align`.
        series: The name of an NWB `RoiResponseSeries`, to read in place of units.
        behaviour: Names of NWB time series, to put on the same bins.
        conditions: The column of the interval table that labels the trials.
        labels: Columns of the NWB units table that label the neurons.
    """
    if bin_size is not None:
        bin_size = positive_seconds(bin_size, "bin_size")
    if window is not None and intervals not in ("trials", None):
        raise InputError(f"Both intervals ({intervals}) and window ({window}) are set. Choose one.")
    path, kind = _identify(path)
    given: dict[str, Any] = {
        "key": key,
        "axes": axes,
        "header": header,
        "time_column": time_column,
        "decimal": decimal,
        "neuropil": neuropil,
        "groups": groups,
        "intervals": None if intervals == "trials" else intervals,
        "align": align,
        "span": span,
        "series": series,
        "behaviour": behaviour,
        "conditions": conditions,
        "labels": labels,
    }
    options = {name: value for name, value in given.items() if value is not None}
    if unused := [name for name in options if name not in _OPTIONS[kind]]:
        raise InputError(
            f"{unused[0]} doesn't apply to {kind} data like {path}. Leave it out; the options are "
            f"bin_size, window, locations, {', '.join(_OPTIONS[kind])}."
        )
    options |= {"bin_size": bin_size, "window": window}
    if kind == "NWB":
        # pynwb takes a second to import, which users of arrays needn't wait for.
        from cassm_torch.data.readers.nwb.reading import read_nwb

        recording = read_nwb(path, **options)
    elif kind == "array":
        recording = arrange(named_array(path, key), axes=axes, bin_size=bin_size, window=window)
    elif kind == "table":
        recording = read_table(path, **options)
    elif kind == "suite2p":
        recording = read_suite2p(path, **options)
    else:
        recording = read_phy(path, **options)
    if isinstance(locations, str | os.PathLike):
        locations = _read_locations(locations, path if kind == "array" else None)
    return recording if locations is None else replace(recording, locations=locations)


def describe(path: str | os.PathLike[str]) -> tuple[list[str], dict[str, Any]]:
    """What a file holds, and the `data.*` settings that load it: capitals mark a user's choice."""
    path, kind = _identify(path)
    if kind == "NWB":
        from cassm_torch.data.readers.nwb.inventory import describe_nwb

        return describe_nwb(path)
    settings: dict[str, Any] = {"bin_size": "SECONDS"}
    if kind == "Phy":
        rate, groups = sample_rate(path / "params.py"), Counter(cluster_groups(path).values())
        lines = [f"Phy folder: {len(open_array(path / 'spike_times.npy')):,} spikes, {rate:g} Hz"]
        lines += [f"{count:,} clusters marked {name}" for name, count in groups.items()]
        return lines, {"bin_size": 0.02, "window": 2}
    if kind == "suite2p":
        cells = np.count_nonzero(open_array(path / "iscell.npy")[:, 0])
        files = [file for file in (path / "F.npy", path / "spks.npy") if file.exists()]
        lines = [f"{file.stem}: {open_array(file).shape} (ROI, frame)" for file in files]
        settings |= {"key": files[0].stem, "window": "SECONDS"}
        return [f"suite2p folder: {cells:,} cells", *lines], settings
    if kind == "table":
        table = parse_table(path)
        lines = ["Table: {:,} rows, {:,} columns".format(*table.values.shape)]
        if (column := find_time_column(table)) is not None:
            lines, settings = [*lines, f"Times in column {column + 1}"], {}
        return lines, settings | {"window": "SECONDS"}
    shapes = list_arrays(path)
    usable = {name: shape for name, shape in shapes.items() if len(shape) in (2, 3)}
    key = max(usable, key=lambda name: np.prod(usable[name]), default=None)
    if key is None:
        named_array(path, None)
        raise InputError(f"{path} has no array with 2 or 3 axes. For spike times, use bin_spikes.")
    if key:
        settings["key"] = key
    if len(usable[key]) == 2:
        settings |= {"axes": "[time,neuron]_OR_[neuron,time]", "window": "SECONDS"}
    return [f"{name or 'Array'}: {shape}" for name, shape in shapes.items()], settings


def _identify(path: str | os.PathLike[str]) -> tuple[Path, str]:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, not {path!r}.")
    path = Path(path).expanduser()
    if not path.exists():
        raise MissingFileError(f"{path} doesn't exist. Check the path.")
    if path.is_dir():
        return _identify_folder(path)
    suffix = path.suffix.lower()
    if suffix == ".nwb":
        return path, "NWB"
    if suffix in _TABLES:
        return path, "table"
    if suffix in (".npy", ".npz", ".mat"):
        return path, "array"
    try:
        with h5py.File(path, "r") as file:
            return path, "NWB" if "nwb_version" in {*file, *file.attrs} else "array"
    except OSError as error:
        if suffix in (".h5", ".hdf5", ".hdf"):
            raise InputError(f"{path} is truncated or damaged ({error}). Copy it again.") from None
    raise InputError(
        f"{path} has no known format. Give a .nwb, .npy, .npz, .h5, .mat, .csv, .tsv or .txt "
        "file, or a suite2p or Phy folder. Save a spreadsheet as CSV."
    )


def _identify_folder(path: Path) -> tuple[Path, str]:
    if (path / "spike_times.npy").exists():
        return path, "Phy"
    if (path / "F.npy").exists() or (path / "spks.npy").exists():
        return path, "suite2p"
    planes = [file.parent for file in path.glob("*/F.npy")]
    if len(planes) == 1:
        return planes[0], "suite2p"
    example = min([*planes, *path.glob("*.nwb")], default=path / "session.nwb")
    raise InputError(
        f"{path} is a folder with neither suite2p's F.npy nor Phy's spike_times.npy. "
        f"Give one file or plane, such as {example}."
    )


def _read_locations(name: str | os.PathLike[str], container: Path | None) -> np.ndarray:
    file = Path(name).expanduser()
    if file.is_file() or container is None or file.suffix.lower() in (".npy", *_TABLES):
        if _identify(file)[1] == "table":
            return parse_table(file).values
        return np.array(named_array(file, None)[()])
    try:
        return np.array(named_array(container, str(name))[()])
    except InputError:
        held = ", ".join(list(list_arrays(container))[:20])
        raise InputError(f"locations ({name}) is neither a file nor one of: {held}.") from None
