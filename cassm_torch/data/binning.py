"""From spike times to counts, whatever file the times came from."""

import logging
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from cassm_torch.data.clock import clock_slack, count_bins, duration, in_seconds, window_bins
from cassm_torch.data.recording import Recording
from cassm_torch.errors import InputError
from cassm_torch.memory import require_memory

logger = logging.getLogger(__name__)


class Spikes(NamedTuple):
    """The spikes of all units, in any order.

    `units` indexes `unit_ids`. `observed` holds each unit's (start, stop) rows of the times when it
    was recorded; without them, or with no row, a unit was recorded throughout.
    """

    times: Float[np.ndarray, " spike"]
    units: Int[np.ndarray, " spike"]
    unit_ids: Shaped[np.ndarray, " neuron"]
    observed: list[Float[np.ndarray, "interval 2"]] | None = None


def bin_session(
    spikes: Spikes, trials: np.ndarray | None, window: float | None, bin_size: float
) -> Recording:
    """Count spikes in `trials`, in pieces of `window` seconds, or else as one trial."""
    _require_seconds(spikes, None if trials is None else trials.max(initial=0))
    if window is not None:
        return bin_windows(spikes, window, bin_size)
    if trials is None:
        times = spikes.times[np.isfinite(spikes.times)]
        if not times.size:
            raise InputError("The units have no spikes. Give a file with sorted spikes.")
        extremes = np.array([[times.min(), times.max()]])
        trials = (np.floor((extremes + clock_slack(extremes)) / bin_size) + [0, 1]) * bin_size
    return bin_trials(spikes, trials, bin_size)


def bin_trials(spikes: Spikes, trials: Float[np.ndarray, "trial 2"], bin_size: float) -> Recording:
    """Count spikes in whole bins from the start of each (start, stop) row; trials may overlap.

    A bin includes its left edge. The padding of short trials, and bins during which a unit wasn't
    recorded, are NaN. Trials and spikes that are left out are logged.
    """
    bin_size = duration(bin_size, "bin_size")
    slack = clock_slack(trials)
    kept, lengths = whole_bins(trials, bin_size)
    starts = trials[kept, 0]
    shape = len(starts), int(lengths.max()), len(spikes.unit_ids)
    _require_memory(*shape)
    values = np.zeros(shape, np.float32)
    lengths = lengths.astype(np.int64)
    values[np.arange(values.shape[1]) >= lengths[:, None]] = np.nan
    if spikes.observed is not None:
        edges = starts[:, None] + bin_size * np.arange(values.shape[1])
        for unit, intervals in enumerate(spikes.observed):
            if len(intervals):
                values[~_inside(edges + slack, edges + bin_size - slack, intervals), unit] = np.nan

    order = np.argsort(spikes.times)
    times, units = spikes.times[order] + slack, spikes.units[order]
    firsts = np.searchsorted(times, starts)
    lasts = np.searchsorted(times, starts + lengths * bin_size)
    counted = np.zeros(len(times), bool)
    for trial, span in enumerate(map(slice, firsts, lasts)):
        bins = ((times[span] - starts[trial]) / bin_size).astype(np.int64)
        cells = np.minimum(bins, lengths[trial] - 1) * shape[2] + units[span]
        counts = values[trial].reshape(-1)  # NumPy adds far faster along one axis.
        np.add.at(counts, cells, np.float32(1))
        counted[span] |= ~np.isnan(counts[cells])

    if not counted.any():
        raise InputError(
            f"None of the {len(times):,} spikes falls in a trial. Check that spikes and trials "
            "are in seconds on the same clock, or set window to cut fixed pieces."
        )
    if not counted.all():
        logger.warning(
            f"Left out {np.count_nonzero(~counted):,} of {len(times):,} spikes, which lie outside "
            "the trials' whole bins or outside the times when their unit was recorded."
        )
    return Recording(
        values,
        bin_size,
        lengths=None if lengths.min() == lengths.max() else lengths,
        unit_ids=spikes.unit_ids,
        start_times=starts,
    )


def bin_windows(spikes: Spikes, window: float, bin_size: float) -> Recording:
    """Cut the time from the first spike to the last into adjoining pieces of `window` seconds.

    Pieces hold whole bins and start at multiples of their length. The last may be shorter.
    """
    bin_size = duration(bin_size, "bin_size")
    times = spikes.times[np.isfinite(spikes.times)]
    if not times.size:
        raise InputError("There is no spike with a finite time, so there is nothing to cut.")
    extremes = np.array([times.min(), times.max()])
    slack = clock_slack(extremes)
    length = window_bins(window, bin_size)
    first, last = (int(index) for index in np.floor((extremes + slack) / bin_size))
    _require_memory(1, last - first + 1, len(spikes.unit_ids))
    starts = np.arange(first - first % length, last + 1, length)
    stops = np.minimum(starts + length, last + 1)
    return bin_trials(spikes, np.stack([starts, stops], axis=1) * bin_size, bin_size)


def bin_aligned(
    spikes: Spikes, trials: Int[np.ndarray, " spike"], n_trials: int, span: Any, bin_size: float
) -> Recording:
    """Count spikes whose clock restarts in each trial, over `span` or else from 0 to the last."""
    times, slack = spikes.times, clock_slack(spikes.times)
    if span is None:
        finite = times[np.isfinite(times)]
        extremes = np.array([finite.min(initial=0), finite.max(initial=0)])
        span = (np.floor((extremes + slack) / bin_size) + [0, 1]) * bin_size
    first, last = checked_span(span)
    # Laid end to end, with a second between them, the trials are those of one session.
    origins = np.arange(n_trials) * np.ceil(last - first + 1)
    laid_out = np.where((times + slack >= first) & (times < last), times + origins[trials], np.nan)
    recording = bin_trials(
        spikes._replace(times=laid_out), origins[:, None] + [first, last], bin_size
    )
    return replace(recording, start_times=None)


def checked_span(span: Any) -> tuple[float, float]:
    try:
        before, after = (float(in_seconds(edge, "span")) for edge in span)
    except (TypeError, ValueError):
        before = after = np.nan
    if not -np.inf < before < after < np.inf:
        raise InputError(
            f"span is {span!r}. Give where a trial starts and stops, in seconds from the time it "
            "is aligned to, such as [-0.25, 0.45]."
        )
    return before, after


def cut_into_pieces(stretches: np.ndarray, window: float, bin_size: float) -> np.ndarray:
    """The (start, stop) rows of pieces of `window` seconds, from the start of each stretch."""
    step = window_bins(window, bin_size)
    kept, lengths = whole_bins(stretches, bin_size)
    edges = [
        start + bin_size * np.append(np.arange(0, length, step), length)
        for start, length in zip(stretches[kept, 0], lengths, strict=True)
    ]
    return np.concatenate([np.column_stack([edge[:-1], edge[1:]]) for edge in edges])


def _require_seconds(spikes: Spikes, end: float | None) -> None:
    """Refuse times that look like milliseconds. `end` is when the last trial stops, if known.

    Two signs must agree: units hardly ever fire twice in a "second", and spikes go on far too long.
    """
    last = np.max(spikes.times, where=np.isfinite(spikes.times), initial=0)
    if last < (36_000 if end is None else min(36_000, 50 * end)):
        return
    gaps = np.diff(spikes.times[np.lexsort((spikes.times, spikes.units))])
    gaps = gaps[gaps > 0]
    if len(gaps) >= 20 and np.quantile(gaps, 0.05) >= 1:
        raise InputError(
            f"The spike times look like milliseconds or samples: they run to {last:,.0f}, and a "
            f"unit's spikes are typically {np.median(gaps):,.0f} apart. Convert them to seconds."
        )


def whole_bins(trials: np.ndarray, bin_size: float) -> tuple[np.ndarray, np.ndarray]:
    """The index and the number of bins of each trial that has any. The others are logged."""
    timed = np.flatnonzero(np.isfinite(trials).all(axis=1))
    lengths = count_bins(trials[timed, 1] - trials[timed, 0], bin_size, clock_slack(trials))
    kept = lengths >= 1
    if not kept.any():
        raise InputError(
            f"None of the {len(trials):,} trials has a finite start and stop at least one bin of "
            f"{bin_size:g} s apart. bin_size is in seconds: 20 ms is 0.02."
        )
    if kept.sum() < len(trials):
        logger.warning(
            f"Left out {len(trials) - kept.sum():,} of {len(trials):,} trials: "
            f"{len(trials) - len(timed):,} without a finite start and stop, and "
            f"{np.count_nonzero(~kept):,} shorter than one bin."
        )
    return timed[kept], lengths[kept]


def _require_memory(n_trials: int, n_bins: int, n_units: int) -> None:
    require_memory(
        4 * n_trials * n_bins * n_units,
        f"Counting {n_units:,} units in {n_trials * n_bins:,} bins",
        "Use a larger bin_size, which is in seconds.",
    )


def _inside(left: np.ndarray, right: np.ndarray, intervals: np.ndarray) -> Bool[np.ndarray, "..."]:
    """Whether each span from `left` to `right` lies in the union of the intervals."""
    starts, stops = intervals[np.argsort(intervals[:, 0])].T
    reach = np.fmax.accumulate(stops)
    gaps = np.flatnonzero(starts[1:] > reach[:-1] + clock_slack(intervals))
    starts, stops = starts[np.r_[0, gaps + 1]], reach[np.r_[gaps, -1]]
    latest = np.searchsorted(starts, left, side="right") - 1
    return (latest >= 0) & (right <= stops[latest])
