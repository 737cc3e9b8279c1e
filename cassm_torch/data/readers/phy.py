"""Sorted spikes in a Phy or Kilosort folder. `params.py` is read as text, and never run."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cassm_torch.data.readers.array_files import open_array
from cassm_torch.data.readers.text_files import read_lines, read_rows
from cassm_torch.data.recording import Recording
from cassm_torch.data.spike_trains import bin_spikes
from cassm_torch.errors import InputError, MissingFileError

logger = logging.getLogger(__name__)


def read_phy(
    folder: Path,
    *,
    bin_size: float | None,
    window: float | None = None,
    groups: str | Sequence[str] | None = None,
) -> Recording:
    """The clusters in `groups`; by default, all but those marked as noise."""
    if bin_size is None:
        raise InputError(f"{folder} holds spike times. Set bin_size (data.bin_size), such as 0.02.")
    times = open_array(folder / "spike_times.npy").ravel()
    if times.dtype.kind == "f" and (times % 1).any():
        raise InputError(f"{folder}/spike_times.npy must hold sample numbers, but has fractions.")
    times = times / sample_rate(folder / "params.py")
    curated = (folder / "spike_clusters.npy").exists()
    clusters = _by_spike(folder / f"spike_{'clusters' if curated else 'templates'}.npy", len(times))
    order = np.argsort(clusters, kind="stable")
    ids, firsts = np.unique(clusters[order], return_index=True)
    marked = cluster_groups(folder)
    group = {unit: marked.get(unit, "unsorted") for unit in ids.tolist()}
    wanted = set(group.values()) - {"noise"}
    if groups is not None:
        names = groups.split(",") if isinstance(groups, str) else groups
        wanted = {name.strip().lower() for name in names}
    spikes = dict(zip(group, np.split(order, firsts[1:]), strict=False))
    kept = {unit: rows for unit, rows in spikes.items() if group[unit] in wanted}
    counts = Counter(name for name in group.values() if name not in wanted)
    others = ", ".join(f"{count} {name}" for name, count in sorted(counts.items()))
    if not kept:
        raise InputError(f"No unit of {folder} is kept; it has {others or 'none'}. Set groups.")
    if counts:
        lost = len(times) - sum(map(len, kept.values()))
        logger.warning(
            f"Left out {counts.total():,} of {len(ids):,} units ({others}), with {lost:,} spikes."
        )
    return bin_spikes(
        {unit: times[rows] for unit, rows in kept.items()},
        bin_size=bin_size,
        window=window,
        locations=_positions(folder, list(kept.values()), len(times)),
    )


def sample_rate(path: Path) -> float:
    if not path.exists():
        raise MissingFileError(f"{path} is missing. Write one with a line like sample_rate = 3e4.")
    lines = read_lines(path, holds_names=False)
    matches = [re.match(r"\s*sample_rate\s*=([^#]*)", line) for line in lines]
    texts = [match[1].strip().strip("'\"") for match in matches if match]
    try:
        if 0 < (rate := float(texts[-1])) < np.inf:
            return rate
    except (IndexError, ValueError):
        pass
    raise InputError(f"{path} needs a line with a plain number, like sample_rate = 30000.")


def cluster_groups(folder: Path) -> dict[int, str]:
    """Each cluster's group: the curator's where there is one, or else Kilosort's."""
    groups: dict[int, str] = {}
    for name in ("cluster_KSLabel.tsv", "cluster_groups.csv", "cluster_group.tsv"):
        if (folder / name).exists():
            groups |= _read_groups(folder / name)
    return groups


def _read_groups(path: Path) -> dict[int, str]:
    groups: dict[int, str] = {}
    columns: list[int] = []
    for line, cells in read_rows(path):
        cells = [cell.lower() for cell in cells]
        if not columns:
            if "cluster_id" in cells and (named := {"group", "kslabel"} & set(cells)):
                columns = [cells.index("cluster_id"), cells.index(min(named))]
            continue
        unit, group = (cells[column] if column < len(cells) else "" for column in columns)
        if not re.fullmatch(r"\d+(\.0*)?", unit):
            raise InputError(f"Line {line} of {path} has {unit!r} for a cluster's number. Mend it.")
        if group:
            groups[int(float(unit))] = group
    if not columns:
        raise InputError(f"{path} needs the columns cluster_id and group. Save it again from Phy.")
    return groups


def _by_spike(path: Path, n_spikes: int) -> np.ndarray:
    array = open_array(path)
    if array.shape[:1] != (n_spikes,):
        raise InputError(
            f"{path} has the shape {array.shape}, but there are {n_spikes:,} spike times. "
            "Use the files of one sorting."
        )
    return array[:, 0] if array.shape[1:] == (1,) else array


def _positions(folder: Path, units: list[np.ndarray], n_spikes: int) -> np.ndarray | None:
    """The median position of each unit's spikes, or the peak channel of its commonest template."""
    if (folder / "spike_positions.npy").exists():
        positions = _by_spike(folder / "spike_positions.npy", n_spikes)
        return np.array([np.nanmedian(positions[rows], axis=0) for rows in units])
    files = [folder / f"{name}.npy" for name in ("templates", "channel_positions")]
    if not all(file.exists() for file in [*files, folder / "spike_templates.npy"]):
        return None
    templates, channels = map(open_array, files)
    used = _by_spike(folder / "spike_templates.npy", n_spikes).astype(np.int64)
    if templates.shape[2:] != channels.shape[:1] or used.max() >= len(templates):
        logger.warning("templates.npy doesn't cover every channel and spike: no positions read.")
        return None
    commonest = [np.bincount(used[rows]).argmax() for rows in units]
    return channels[[np.ptp(templates[index], axis=0).argmax() for index in commonest]]
