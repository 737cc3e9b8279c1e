"""Where the neurons of an NWB file lie: at their electrodes, or at the centres of their ROIs."""

import logging
from typing import Any

import numpy as np
from hdmf.common import VectorIndex
from jaxtyping import Float, Int

logger = logging.getLogger(__name__)


def electrode_locations(units: Any) -> Float[np.ndarray, "neuron dimension"] | None:
    """The mean of each unit's electrodes, in the brain or else on their probe."""
    if "electrodes" not in units.colnames:
        return None
    column = units["electrodes"]
    ragged = isinstance(column, VectorIndex)
    region = column.target if ragged else column
    rows, table = np.asarray(region.data[:], np.int64), region.table
    if not len(rows) or rows.min() < 0 or rows.max() >= len(table):
        return None
    ends = np.asarray(column.data[:], np.int64) if ragged else np.arange(len(rows)) + 1
    for axes in (("x", "y", "z"), ("rel_x", "rel_y", "rel_z")):
        if columns := [table[axis].data[:] for axis in axes if axis in table.colnames]:
            points = np.stack(columns, axis=1).astype(float)[rows]
            if (found := _usable(_means(points, np.ones(len(rows)), ends))) is not None:
                return found
    return None


def roi_centres(
    table: Any, rows: Int[np.ndarray, " neuron"]
) -> Float[np.ndarray, "neuron dimension"] | None:
    """The weighted centre of each mask, in pixels."""
    for name in ("pixel_mask", "voxel_mask"):
        if name in table.colnames:
            mask = np.asarray(table[name].target.data[:])
            if mask.dtype.names:
                mask = np.stack([mask[field] for field in mask.dtype.names], axis=1)
            ends = np.asarray(table[name].data[:], np.int64)
            return _usable(_means(mask[:, :-1].astype(float), np.abs(mask[:, -1]), ends)[rows])
    if "image_mask" not in table.colnames:
        return None
    centres = []
    for row in rows:  # All the images together may not fit in memory.
        image = np.nan_to_num(np.abs(np.asarray(table["image_mask"].data[row], float)))
        pixels = np.argwhere(image)
        centres.append(_means(pixels, image[image > 0], np.array([len(pixels)]))[0])
    return _usable(np.array(centres))


def _means(points: np.ndarray, weights: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Weighted means of the runs of points that stop at `ends`. An empty run gives NaN."""
    owners = np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
    totals = np.bincount(owners, weights, len(ends))
    sums = np.stack([np.bincount(owners, weights * axis, len(ends)) for axis in points.T], axis=1)
    return sums / np.where(totals > 0, totals, np.nan)[:, None]


def _usable(points: np.ndarray) -> np.ndarray | None:
    """Files fill unknown coordinates with NaN, or with one constant."""
    points = points[:, np.isfinite(points).any(axis=0)]
    if unknown := np.count_nonzero(~np.isfinite(points).all(axis=1)):
        logger.warning(f"{unknown:,} of {len(points):,} neurons have no location, so none is used.")
        return None
    return points if np.ptp(points, axis=0).any() else None
