"""Spike times held in memory: an array for each unit, or the objects of neo, pynapple or pandas."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cassm_torch.data.binning import Spikes, bin_session, bin_trials, cut_into_pieces
from cassm_torch.data.clock import duration, in_seconds
from cassm_torch.data.readers.names import has_role
from cassm_torch.data.readers.tables.layouts import find_layout, spike_layouts
from cassm_torch.data.readers.tables.options import TableOptions
from cassm_torch.data.readers.tables.spikes import read_spike_rows, read_unit_lists
from cassm_torch.data.readers.tables.table import Table
from cassm_torch.data.recording import Recording
from cassm_torch.errors import InputError


def bin_spikes(
    spike_times: Sequence[Any] | Mapping[Any, Any],
    *,
    bin_size: float,
    trials: Any = None,
    window: float | None = None,
    locations: Any = None,
) -> Recording:
    """Count spikes in bins. Spikes and trials that are left out are counted in a logged warning.

    Args:
        spike_times: The times of each unit in seconds, as a list, or by unit id as a dict or a
            Series. Or a `TsGroup`, neo's spike trains (a list of them for each trial, a `Segment`
            or a `Block`), or a table with a time and a unit for each spike.
        bin_size: Width of a bin, in seconds.
        trials: A (start, stop) row for each trial, in seconds.
        window: Or cut the session into pieces of this many seconds. With neither, one trial runs
            from the first spike to the last, unless the object knows when it was recorded.
        locations: Coordinates of each unit.
    """
    bin_size = duration(bin_size, "bin_size")
    window = None if window is None else duration(window, "window")
    if trials is not None and window is not None:
        raise InputError("Both trials and window are set. Choose one.")
    trials, data = None if trials is None else _trial_rows(trials), _unwrapped(spike_times)
    if (table := _as_table(data)) is not None:
        recording = _bin_table(table, TableOptions(bin_size, window, trials=trials))
    elif isinstance(data, list) and data and all(map(_is_trial, data)):
        if trials is not None or window is not None:
            raise InputError("The spike trains are in trials already. Leave out trials and window.")
        recording = _bin_each_trial(data, bin_size)
    else:
        spikes = _spikes(data)
        if trials is None and (trials := _recorded_times(data)) is not None and window is not None:
            trials, window = cut_into_pieces(trials, window, bin_size), None
        recording = bin_session(spikes, trials, window, bin_size)
    return recording if locations is None else replace(recording, locations=locations)


def holds_spike_trains(data: Any) -> bool:
    """Whether an object says of itself that it holds spike times."""
    if isinstance(data, pd.DataFrame | pd.Series):  # Their labels pass for attributes.
        return False
    if hasattr(data, "segments") or hasattr(data, "spiketrains") or _is_group(data):
        return True
    data = _unwrapped(data)
    return isinstance(data, list) and bool(data) and (_is_trial(data) or _is_trial(data[0]))


def _is_group(data: Any) -> bool:
    return hasattr(data, "time_support") and not hasattr(data, "t")


def _is_train(data: Any) -> bool:
    return hasattr(data, "t_stop") and getattr(data, "ndim", None) == 1


def _is_trial(data: Any) -> bool:
    return _is_group(data) or isinstance(data, list) and bool(data) and all(map(_is_train, data))


def _unwrapped(data: Any, depth: int = 2) -> Any:
    """neo's containers, and tuples, as lists."""
    data = getattr(data, "segments", data)
    data = getattr(data, "spiketrains", data)
    listed = isinstance(data, list | tuple) or type(data).__module__.startswith("neo.")
    if not depth or not listed or hasattr(data, "ndim") or not hasattr(data, "__len__"):
        return data
    return [_unwrapped(item, depth - 1) for item in data]


def _trial_rows(trials: Any) -> np.ndarray:
    if hasattr(trials, "durations"):  # neo's Epoch
        starts = in_seconds(trials.times, "trials")
        return np.column_stack([starts, starts + in_seconds(trials.durations, "trials")])
    if isinstance(trials, list | tuple):
        trials = [
            [in_seconds(x, "trials") for x in row]
            if isinstance(row, list | tuple)
            else in_seconds(row, "trials")
            for row in trials
        ]
    try:
        rows = np.atleast_2d(np.asarray(in_seconds(trials, "trials"), float))
    except (TypeError, ValueError) as error:
        raise InputError(f"trials must hold (start, stop) rows of seconds ({error}).") from None
    if rows.shape[1:] != (2,):
        raise InputError(f"trials has the shape {rows.shape}. Give (start, stop) rows.")
    return rows


def _as_table(data: Any) -> Table | None:
    """The data as a table, if they list spikes and not units."""
    source = "spike_times"
    if isinstance(data, pd.DataFrame):
        if data.empty:
            raise InputError("The data frame is empty, so there is nothing to bin.")
        return Table.of_frame(data)
    if isinstance(data, pd.Series) and data.dtype.kind in "fm":
        return Table.of_columns({"spike_times": data.to_numpy(), "unit": data.index}, source)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return Table.of_columns({name: data[name] for name in data.dtype.names}, source)
    if isinstance(data, Mapping):
        named = all(any(has_role(key, role) for key in data) for role in ("time", "unit"))
        return Table.of_columns(data, source) if named else None
    if not isinstance(data, list | np.ndarray) or np.ma.isMaskedArray(data):
        return None
    if isinstance(data, list) and any(hasattr(x, "magnitude") or hasattr(x, "t") for x in data[:2]):
        return None
    try:
        values = np.asarray(in_seconds(data, source), float)
    except (TypeError, ValueError):
        return None
    if values.ndim != 2 or min(values.shape) != 2:
        return None
    table = Table(list(values if len(values) == 2 else values.T), None, source)
    return table if spike_layouts(table) == ["spike_rows"] else None


def _bin_table(table: Table, options: TableOptions) -> Recording:
    timed = table.has("time") and table.has("unit")
    layout = "spike_rows" if timed else find_layout(table, options)
    if layout == "spike_rows":
        return read_spike_rows(table, options)
    if layout == "binned":
        raise InputError(
            "The table doesn't look like spike times. Give it the columns time and unit, or give "
            "a list with each unit's times."
        )
    return read_unit_lists(table, options, in_rows=layout == "unit_rows")


def _spikes(data: Any, *, may_be_empty: bool = False) -> Spikes:
    try:
        units = dict(data.items() if hasattr(data, "items") else enumerate(data))
        if all(np.isscalar(train) or getattr(train, "ndim", 1) == 0 for train in units.values()):
            raise ValueError("it holds single numbers" if units else "it is empty")
        trains = [_seconds(train) for train in units.values()]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"spike_times must hold an array of seconds for each unit ({error})."
        ) from None
    times = np.concatenate(trains)
    if not may_be_empty and not np.isfinite(times).any():
        raise InputError("There is no spike with a finite time, so there is nothing to bin.")
    ids = np.array(["/".join(map(str, key)) if isinstance(key, tuple) else key for key in units])
    return Spikes(times, np.repeat(np.arange(len(trains)), list(map(len, trains))), ids)


def _seconds(train: Any) -> np.ndarray:
    if hasattr(train, "time_support"):
        return np.asarray(train.t, float)
    if np.ma.isMaskedArray(train):
        train = train.compressed()
    times = np.asarray(in_seconds(train, "A spike train"), float)
    if sum(size > 1 for size in times.shape) > 1:
        raise ValueError(f"one has the shape {times.shape}")
    return times.ravel()


def _recorded_times(data: Any) -> np.ndarray | None:
    """The (start, stop) rows that pynapple and neo keep with their spikes."""
    if _is_group(data):
        return np.column_stack([data.time_support.start, data.time_support.end])
    if not _is_trial(data):
        return None
    edges = [[in_seconds(edge, "t_stop") for edge in (x.t_start, x.t_stop)] for x in data]
    return np.array([[np.min(edges), np.max(edges)]], float)


def _bin_each_trial(trials: list[Any], bin_size: float) -> Recording:
    """Each trial has its own clock, so they are laid end to end and counted as one session."""
    parts, rows, laid_out, origin = [_spikes(x, may_be_empty=True) for x in trials], [], [], 0.0
    if any(not np.array_equal(part.unit_ids, parts[0].unit_ids) for part in parts):
        raise InputError("The trials differ in their units. Give each the same spike trains.")
    recorded = [np.asarray(_recorded_times(trial)) for trial in trials]
    for part, edges in zip(parts, recorded, strict=True):
        rows.append(edges - edges.min() + origin)
        laid_out.append(part.times - edges.min() + origin)
        origin += np.ceil(np.ptp(edges) + 1)
    units = np.concatenate([part.units for part in parts])
    spikes = Spikes(np.concatenate(laid_out), units, parts[0].unit_ids)
    recording = bin_trials(spikes, np.concatenate(rows), bin_size)
    starts = np.concatenate(recorded)[:, 0]
    known = len(starts) == len(recording.values) and (np.diff(starts) > 0).all()
    return replace(recording, start_times=starts if known else None)
