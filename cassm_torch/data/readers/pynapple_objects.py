"""pynapple's `TsdFrame` and `TsGroup`, told by their attributes so that it isn't imported."""

from typing import Any

import numpy as np

from cassm_torch.data.conversion import stack_trials
from cassm_torch.data.readers.tables import bins_of
from cassm_torch.data.recording import Recording
from cassm_torch.data.spike_trains import bin_spikes
from cassm_torch.errors import InputError


def from_pynapple(data: Any, bin_size: float | None) -> Recording:
    """Each epoch of the object's `time_support` is a trial."""
    epochs = np.column_stack([data.time_support.start, data.time_support.end])
    if not hasattr(data, "t"):
        if bin_size is None:
            raise InputError("A TsGroup holds spike times. Give bin_size in seconds, such as 0.02.")
        return bin_spikes({key: ts.t for key, ts in data.items()}, bin_size=bin_size, trials=epochs)
    if not hasattr(data, "columns") or not len(data.t):
        raise InputError(f"Give a TsGroup or a TsdFrame with rows, not this {type(data).__name__}.")
    times, values = np.asarray(data.t), np.asarray(data.values)
    spans = [np.flatnonzero((times >= start) & (times <= stop)) for start, stop in epochs]
    spans = [rows for rows in spans if rows.size]
    _, bin_size = bins_of(times[max(spans, key=len)], bin_size)
    trials = []
    for rows in spans:
        bins, _ = bins_of(times[rows], bin_size)
        trial = np.full((bins[-1] + 1, values.shape[1]), np.nan, np.result_type(values, np.float32))
        trial[bins] = values[rows]
        trials.append(trial)
    starts = times[[rows[0] for rows in spans]]
    stacked, lengths = stack_trials(trials)
    ids = np.array(list(data.columns))
    return Recording(stacked, bin_size, lengths=lengths, unit_ids=ids, start_times=starts)
