"""Seconds, and how many bins they hold. Every reader counts bins by the one rule here."""

import logging
from typing import Any

import numpy as np

from cassm_torch.choices import positive_seconds
from cassm_torch.errors import InputError

logger = logging.getLogger(__name__)

# Covers a duration that was rounded to float32, or typed with six digits.
_ROUNDING = 1e-6
# However many bins add up that rounding, it never makes up more of a bin than this.
_MOST_MADE_UP = 0.01


def in_seconds(times: Any, name: str) -> Any:
    """Times that carry a unit (quantities, neo, pint, timedeltas) as seconds; others unchanged."""
    if hasattr(times, "total_seconds"):
        return times.total_seconds()
    if getattr(getattr(times, "dtype", None), "kind", None) == "m":
        return np.asarray(times) / np.timedelta64(1, "s")
    if not hasattr(times, "magnitude"):
        return times
    try:
        one = 1.0 * times.units
        factor = float((one.rescale("s") if hasattr(one, "rescale") else one.to("s")).magnitude)
    except (TypeError, ValueError):
        raise InputError(f"{name} is in {times.units}. Give a unit of time.") from None
    return np.asarray(times.magnitude, float) * factor


def duration(value: Any, name: str) -> float:
    """A positive number of seconds, from a number or from a value with a unit."""
    return positive_seconds(in_seconds(value, name), name)


def clock_slack(times: np.ndarray) -> float:
    """How far before an edge a time still counts as on it.

    Clocks tick on a decimal grid that floats can't hold: 0.06 / 0.02 is below 3. The slack is above
    that rounding error and below the tick of any recording system.
    """
    return max(1e-9, 2 * float(np.spacing(np.abs(times[np.isfinite(times)]).max(initial=0))))


def count_bins(seconds: Any, bin_size: float, slack: float) -> Any:
    """The whole bins in each duration, which may fall short of the last by `slack` seconds.

    A bin size that is no short decimal, such as 1/30, may itself have been rounded up.
    """
    bins = (seconds + slack) / bin_size
    if float(f"{bin_size:.5g}") != bin_size:
        bins = bins + np.minimum(_ROUNDING * bins, _MOST_MADE_UP)
    return np.floor(bins)


def window_bins(window: Any, bin_size: float) -> int:
    """The bins in a piece of `window` seconds."""
    window = duration(window, "window")
    slack = min(_ROUNDING * window, _MOST_MADE_UP * bin_size)
    n_bins = int(count_bins(window, bin_size, slack))
    if n_bins < 1:
        raise InputError(f"window ({window:g} s) must be at least bin_size ({bin_size:g} s).")
    if window - n_bins * bin_size > 10 * slack:
        logger.warning(f"Pieces last {n_bins * bin_size:g} s, the whole bins in {window:g} s.")
    return n_bins
