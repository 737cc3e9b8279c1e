"""Sorted spikes in the International Brain Laboratory's ALF files."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cassm_torch.data.binning import bin_session
from cassm_torch.data.readers.array_files import open_array
from cassm_torch.data.readers.pipelines.phy import by_spike, cluster_groups, sorted_spikes
from cassm_torch.data.readers.questions import require_bin_size
from cassm_torch.data.recording import Recording
from cassm_torch.errors import InputError

logger = logging.getLogger(__name__)


def alf_file(folder: Path, name: str) -> Path | None:
    """The file of a data set, whose name may have a namespace before it and an id after it."""
    patterns = (f"{space}{name}{extra}.npy" for space in ("", "_*_") for extra in ("", ".*"))
    return next((file for pattern in patterns for file in sorted(folder.glob(pattern))), None)


def read_alf(
    folder: Path,
    *,
    bin_size: float | None,
    window: float | None = None,
    groups: Any = None,
    keep_all: bool = False,
) -> Recording:
    """Without `window`, the trials are those of `trials.intervals`, if the session has it."""
    bin_size = require_bin_size(bin_size, folder)
    times_file, clusters_file = (alf_file(folder, f"spikes.{x}") for x in ("times", "clusters"))
    if times_file is None or clusters_file is None:
        raise InputError(f"{folder} needs spikes.times.npy and spikes.clusters.npy. Fetch both.")
    times = np.asarray(open_array(times_file), float).ravel()
    clusters = by_spike(clusters_file, len(times))
    spikes, _ = sorted_spikes(folder, times, clusters, cluster_groups(folder), groups, keep_all)
    recording = bin_session(spikes, None if window else _trials(folder), window, bin_size)
    if (file := alf_file(folder, "clusters.depths")) is None:
        return recording
    depths, ids = open_array(file), spikes.unit_ids.astype(np.int64)
    if ids.min() < 0 or ids.max() >= len(depths) or not np.isfinite(depths[ids]).all():
        logger.warning(f"{file.name} doesn't cover every unit: no positions read.")
        return recording
    return replace(recording, locations=depths[ids])


def _trials(folder: Path) -> np.ndarray | None:
    above = [parent for parent in folder.resolve().parents if parent.name == "alf"]
    for place in (folder, *above[:1]):
        if (file := alf_file(place, "trials.intervals")) is not None:
            if (trials := np.asarray(open_array(file), float)).shape[1:] != (2,):
                raise InputError(f"{file} must hold (start, stop) rows. Set window to do without.")
            return trials
    return None
