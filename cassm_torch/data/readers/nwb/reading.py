"""Sorted units or imaged cells, and their trials, from NWB 2 files."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from jaxtyping import Float
from pynwb import NWBHDF5IO, NWBFile, TimeSeries
from pynwb.ophys import RoiResponseSeries

from cassm_torch.choices import positive_seconds
from cassm_torch.data.binning import (
    Spikes,
    bin_session,
    clock_slack,
    whole_bins,
)
from cassm_torch.data.readers.nwb.locations import electrode_locations, roi_centres
from cassm_torch.data.readers.nwb.series import (
    Signal,
    bin_frames,
    find_series,
    list_series,
    resample,
)
from cassm_torch.data.readers.nwb.tables import (
    choose_table,
    plain_column,
    ragged_times,
    read_column,
    trial_times,
)
from cassm_torch.data.recording import Recording
from cassm_torch.errors import InputError

logger = logging.getLogger(__name__)


def read_nwb(
    path: Path,
    *,
    bin_size: float | None,
    intervals: str = "trials",
    window: float | None = None,
    align: str | None = None,
    span: Sequence[float] | None = None,
    series: str | None = None,
    behaviour: str | Sequence[str] | None = None,
    conditions: str | None = None,
    labels: str | Sequence[str] | None = None,
) -> Recording:
    """Bin the file's units, or an imaging series, in trials.

    Args:
        path: The file.
        bin_size: Width of a bin, in seconds. For imaging, None keeps the frames.
        intervals: The table whose rows are the trials. A file with no table, or with nothing but
            one epoch, is one trial.
        window: Use no table, and cut the session into pieces of this many seconds.
        align: The column of times that `span` refers to, if not `start_time`.
        span: Where a trial starts and stops, in seconds from that time: (-0.25, 0.45).
        series: The `RoiResponseSeries` to read, in a file with several or with units too.
        behaviour: The series to resample to the bins.
        conditions: The column that labels the trials.
        labels: The columns of the unit or ROI table that label the neurons.
    """
    source = path.name
    if window is not None and (align, span, conditions) != (None, None, None):
        raise InputError("align, span and conditions need a table of trials. Remove window.")
    with open_nwb(path) as nwb:
        table = None if window is not None else choose_table(nwb, intervals, source)
        if table is None and (align, span, conditions) != (None, None, None):
            raise InputError(f"{source} has no trials. Remove align, span and conditions.")
        imaging = None
        if series is not None or (not has_units(nwb) and list_series(nwb, RoiResponseSeries)):
            imaging = find_series(nwb, RoiResponseSeries, series, "series", source)
            frames = Signal.of(imaging)
            bin_size = frames.period if bin_size is None else bin_size
        elif bin_size is None and has_units(nwb):
            raise InputError(f"{source} holds spike times. Set bin_size, in seconds, such as 0.02.")
        else:
            spikes = read_spikes(nwb, source)
        bin_size = positive_seconds(bin_size, "bin_size")

        trials, sides = None, dict[str, Any]()
        if table is not None:
            trials = trial_times(table, align, span, source)
            kept, _ = whole_bins(trials, bin_size)
            trials = trials[kept]
            if conditions is not None:
                sides["conditions"] = plain_column(table, conditions, "conditions", source)[kept]
        if imaging is None:
            recording = bin_session(spikes, trials, window, bin_size)
            neurons, rows = nwb.units, np.arange(len(nwb.units))
            sides["locations"] = electrode_locations(neurons)
        else:
            recording = bin_frames(frames, trials, window, bin_size)
            neurons, rows = imaging.rois.table, read_column(imaging.rois, source).astype(np.int64)
            if len(rows) != recording.values.shape[2]:
                raise InputError(
                    f"{imaging.name} in {source} has {recording.values.shape[2]} columns for "
                    f"{len(rows)} ROIs. Export it again as (time, ROI)."
                )
            sides["locations"] = roi_centres(neurons, rows)
            sides["unit_ids"] = read_column(neurons.id, source)[rows]
        if labels:
            columns = [
                plain_column(neurons, name, "labels", source)[rows] for name in _names(labels)
            ]
            stacked = np.stack([column.astype(str) for column in columns], axis=1)
            sides["labels"] = stacked[:, 0] if len(columns) == 1 else stacked
        if behaviour:
            sides["behaviour"] = {
                name: resample(
                    Signal.of(find_series(nwb, TimeSeries, name, "behaviour", source)), recording
                )
                for name in _names(behaviour)
            }
        if nwb.invalid_times is not None and len(nwb.invalid_times):
            _blank(recording, trial_times(nwb.invalid_times, None, None, source))
    _report_uneven_gaps(recording)
    return replace(recording, **sides)


def has_units(nwb: NWBFile) -> bool:
    return nwb.units is not None and "spike_times" in nwb.units.colnames and len(nwb.units) > 0


@contextmanager
def open_nwb(path: Path) -> Iterator[NWBFile]:
    """Open a file for reading, or say why it can't be read."""
    with ExitStack() as stack:
        # pynwb's remarks on schema versions and metadata are for whoever wrote the file.
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore")
        try:
            if not h5py.is_hdf5(path):
                raise InputError(f"{path} is not an NWB file: it isn't HDF5. Give a .nwb file.")
            _require_nwb_2(stack.enter_context(h5py.File(path, "r")), path)
            nwb = stack.enter_context(NWBHDF5IO(path, "r", load_namespaces=True)).read()
        except InputError:
            raise
        except (PermissionError, BlockingIOError) as error:
            raise InputError(
                f"Can't open {path}: {error}. Check its permissions, and close any program that "
                "is writing it."
            ) from error
        except Exception as error:  # h5py and hdmf raise many types for a damaged file.
            cause = str(error.args[-1] if error.args else type(error).__name__)[:300]
            raise InputError(
                f"{path} is truncated or damaged ({cause}). Copy or download it again."
            ) from error
        yield nwb


def read_spikes(nwb: NWBFile, source: str) -> Spikes:
    """All spike times in one read; pynwb's row access would go to the disk once a unit."""
    units = nwb.units
    if not has_units(nwb):
        raise InputError(
            f"{source} has no units with spike times. Sort its spikes first, or pass other "
            "signals as a (trial, time, neuron) array."
        )
    times, ends = ragged_times(units["spike_times"], source)
    owners = np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
    observed = None
    if "obs_intervals" in units.colnames:
        rows, row_ends = ragged_times(units["obs_intervals"], source)
        observed = np.split(rows, row_ends[:-1])
    return Spikes(times, owners, read_column(units.id, source), observed)


def _names(given: str | Sequence[str]) -> list[str]:
    return list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]


def _blank(recording: Recording, invalid: Float[np.ndarray, "interval 2"]) -> None:
    """Make NaN of every bin that overlaps an invalid interval."""
    assert recording.start_times is not None
    values, slack = recording.values, clock_slack(invalid)
    left = recording.start_times[:, None] + recording.bin_size * np.arange(values.shape[1])
    bad = np.zeros(left.shape, bool)
    for start, stop in invalid:
        bad |= (left + slack < stop) & (left + recording.bin_size - slack > start)
    if bad.any():
        logger.warning(
            f"Left out {bad.sum():,} bins that overlap invalid_times. Their spikes, or values, "
            f"sum to {np.nansum(values[bad], dtype=float):,.0f}."
        )
        values[bad] = np.nan


def _report_uneven_gaps(recording: Recording) -> None:
    uneven = sum(
        (missing != missing.all(axis=0) | missing.all(axis=1, keepdims=True)).any()
        for missing in map(np.isnan, recording.values)
    )
    if uneven:
        logger.warning(
            f"In {uneven:,} of {len(recording.values):,} trials, gaps differ from neuron to "
            "neuron. Such trials take the general engine, which is far slower. To avoid it, make "
            "those neurons NaN for the whole trial, or choose a span in which all were recorded."
        )


def _require_nwb_2(file: h5py.File, path: Path) -> None:
    # NWB 1 keeps its version in a data set, and NWB 2 in an attribute.
    version = file["nwb_version"][()] if "nwb_version" in file else file.attrs.get("nwb_version")
    if version is None:
        raise InputError(f"{path} is HDF5, but not an NWB file: it has no nwb_version.")
    version = np.ravel(version)[0]
    version = (version.decode() if isinstance(version, bytes) else str(version)).removeprefix(
        "NWB-"
    )
    if version.startswith(("0.", "1.")):
        raise InputError(f"{path} is NWB {version}, which pynwb can't read. Convert it to NWB 2.")
