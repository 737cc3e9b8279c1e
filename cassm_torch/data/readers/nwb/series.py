"""Sampled signals of an NWB file (imaging and behaviour), brought onto bins."""

import logging
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from pynwb import NWBFile

from cassm_torch.data.binning import whole_bins
from cassm_torch.data.clock import clock_slack, count_bins, window_bins
from cassm_torch.data.recording import Recording
from cassm_torch.errors import InputError
from cassm_torch.memory import require_memory

logger = logging.getLogger(__name__)


class Signal(NamedTuple):
    """A series with its sample times, and the usual step between them."""

    series: Any
    times: Float[np.ndarray, " sample"]
    period: float

    @classmethod
    def of(cls, series: Any) -> "Signal":
        data = series.data
        if len(data.shape) > 2 or data.dtype.kind not in "fiub" or len(data) < 2:
            raise InputError(f"{series.name} isn't a (time, channel) signal. Choose another.")
        times = np.asarray(series.get_timestamps()[:], float)
        steps = np.diff(times)
        if len(times) != len(data) or not ((steps >= 0).all() and 0 < np.median(steps) < np.inf):
            raise InputError(
                f"{series.name} doesn't have one rising time for each of its {len(data):,} "
                "samples. Export it again."
            )
        return cls(
            series, times, 1 / float(series.rate) if series.rate else float(np.median(steps))
        )

    @property
    def width(self) -> int:
        return int(np.prod(self.series.data.shape[1:]))

    def read(self, first: int, stop: int) -> Float[np.ndarray, "sample channel"]:
        """Some samples, in the series' own unit."""
        values = np.asarray(self.series.data[first:stop], float).reshape(-1, self.width)
        return values * self.series.conversion + self.series.offset


def list_series(nwb: NWBFile, kind: type) -> dict[str, Any]:
    """Series by name, or by their path from the module down where names repeat."""
    found = [item for item in nwb.objects.values() if isinstance(item, kind)]
    names = [item.name for item in found]  # type: ignore[attr-defined]
    keys = [
        n if names.count(n) == 1 else path_in_file(item)
        for n, item in zip(names, found, strict=True)
    ]
    return dict(sorted(zip(keys, found, strict=True), key=lambda pair: pair[0]))


def find_series(nwb: NWBFile, kind: type, name: str, option: str, source: str) -> Any:
    found = list_series(nwb, kind)
    for key, item in found.items():
        path = f"/{path_in_file(item)}"
        if name == key or "/" in str(name) and f"/{name}".endswith(path):
            return item
    cure = f"Set {option} to one of: {', '.join(found)}" if found else f"Remove {option}"
    raise InputError(f"{source} has no {kind.__name__} named {name!r}. {cure}.")


def frame_pieces(frames: Signal, window: float | None, bin_size: float) -> np.ndarray:
    """The (start, stop) rows of pieces of `window` seconds, or of the whole series."""
    first, end = frames.times[0], frames.times[-1] + frames.period
    # Half a frame more keeps the last one where the clock jitters.
    total = int(count_bins(end - first, bin_size, frames.period / 2))
    if total < 1:
        raise InputError(f"Not one bin of {bin_size:g} s fits the series. Use a smaller bin_size.")
    require_memory(16 * total, f"Cutting {frames.series.name} into bins", "Use a larger bin_size.")
    step = total if window is None else window_bins(window, bin_size)
    edges = first + bin_size * np.append(np.arange(0, total, step), total)
    return np.stack([edges[:-1], edges[1:]], axis=1)


def bin_frames(frames: Signal, trials: np.ndarray, bin_size: float) -> Recording:
    """The frames in each (start, stop) row. Wide bins average them."""
    if bin_size < 0.99 * frames.period:
        raise InputError(
            f"bin_size is {bin_size:g} s, but {frames.series.name} has a frame every "
            f"{frames.period:g} s. Leave bin_size unset, or make it larger."
        )
    first, end = frames.times[0], frames.times[-1] + frames.period
    kept, lengths = whole_bins(trials, bin_size)
    starts, lengths = trials[kept, 0], lengths.astype(np.int64)
    values = _empty(frames, len(starts), int(lengths.max()))
    for trial, (start, length) in enumerate(zip(starts, lengths, strict=True)):
        # Averaging a single frame would let jitter empty some bins and fill others twice.
        fill = _nearest if bin_size < 1.01 * frames.period else _averages
        values[trial, :length] = fill(frames, start + bin_size * np.arange(length + 1))
    if np.isnan(values).all():
        raise InputError(
            f"No frame of {frames.series.name} ({first:g} to {end:g} s) falls in a trial. Check "
            "that both are in seconds on the same clock, or set window."
        )
    uneven = lengths.min() < lengths.max()
    return Recording(values, bin_size, lengths=lengths if uneven else None, start_times=starts)


def resample(signal: Signal, recording: Recording) -> Float[np.ndarray, "trial time channel"]:
    """Each bin's mean or, for a slower signal, its value at the bin's centre. Gaps stay NaN."""
    assert recording.start_times is not None
    n_trials, n_bins, _ = recording.values.shape
    values = _empty(signal, n_trials, n_bins)
    fill = _averages if signal.period < 1.01 * recording.bin_size else _interpolated
    for trial, start in enumerate(recording.start_times):
        length = n_bins if recording.lengths is None else int(recording.lengths[trial])
        values[trial, :length] = fill(signal, start + recording.bin_size * np.arange(length + 1))
    if np.isnan(values).all():
        logger.warning(f"{signal.series.name} has no sample in any trial, and is NaN throughout.")
    return values


def _empty(signal: Signal, n_trials: int, n_bins: int) -> np.ndarray:
    require_memory(
        (4 * n_trials + 24) * n_bins * signal.width,  # the result, and one trial's working copies
        f"Reading {signal.series.name} into {n_trials * n_bins:,} bins",
        "Use a larger bin_size, a shorter span, or a window.",
    )
    return np.full((n_trials, n_bins, signal.width), np.nan, np.float32)


def _averages(signal: Signal, edges: np.ndarray) -> np.ndarray:
    bounds = np.searchsorted(signal.times, edges - clock_slack(edges))
    result = np.full((len(edges) - 1, signal.width), np.nan)
    if (filled := np.diff(bounds) > 0).any():
        samples, firsts = signal.read(bounds[0], bounds[-1]), bounds[:-1][filled] - bounds[0]
        seen = ~np.isnan(samples)
        counts = np.add.reduceat(seen, firsts, dtype=np.int64)
        sums = np.add.reduceat(np.where(seen, samples, 0), firsts)
        result[filled] = sums / np.where(counts > 0, counts, np.nan)
    return result


def _nearest(signal: Signal, edges: np.ndarray) -> np.ndarray:
    after, times = _following(signal, edges[:-1]), signal.times
    nearest = after - (edges[:-1] - times[after - 1] < times[after] - edges[:-1] - 1e-9)
    values = signal.read(nearest[0], nearest[-1] + 1)[nearest - nearest[0]]
    values[np.abs(times[nearest] - edges[:-1]) > 0.75 * signal.period] = np.nan
    return values


def _interpolated(signal: Signal, edges: np.ndarray) -> np.ndarray:
    centres = (edges[:-1] + edges[1:]) / 2
    after = _following(signal, centres)
    step = signal.times[after] - signal.times[after - 1]
    weight = (centres - signal.times[after - 1]) / np.where(step > 0, step, np.nan)
    weight[(weight < 0) | (weight > 1) | (step > 1.9 * signal.period)] = np.nan
    samples, rows = signal.read(after[0] - 1, after[-1] + 1), after - after[0]
    return samples[rows] + weight[:, None] * (samples[rows + 1] - samples[rows])


def _following(signal: Signal, times: np.ndarray) -> np.ndarray:
    """The later of the two samples around each time."""
    return np.searchsorted(signal.times, times).clip(1, len(signal.times) - 1)


def path_in_file(item: Any) -> str:
    return (
        item.name
        if isinstance(item.parent, NWBFile)
        else f"{path_in_file(item.parent)}/{item.name}"
    )
