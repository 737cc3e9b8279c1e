"""One plane of suite2p's output. Its `stat.npy` and `ops.npy` are pickles, and are never read."""

import logging
from pathlib import Path

import numpy as np

from cassm_torch.choices import require_number
from cassm_torch.data.readers.array_files import open_array
from cassm_torch.data.readers.layout import arrange
from cassm_torch.data.recording import Recording
from cassm_torch.errors import InputError

logger = logging.getLogger(__name__)


def read_suite2p(
    folder: Path,
    *,
    bin_size: float | None,
    window: float | None = None,
    key: str = "F",
    neuropil: float = 0.7,
) -> Recording:
    """The cells' `F` less `neuropil` times `Fneu`, or their deconvolved `spks`."""
    if key not in ("F", "spks"):
        raise InputError(f"key is {key!r}. For a suite2p folder, set it to F or spks.")
    require_number("neuropil", neuropil, allow_zero=True)
    traces = open_array(folder / f"{key}.npy")

    def by_roi(name: str, *, frames: bool = False) -> np.ndarray:
        array = open_array(folder / name)
        if array.ndim != 2 or len(array) != len(traces) or frames and array.shape != traces.shape:
            raise InputError(
                f"{folder / name} has the shape {array.shape}, and {key}.npy {traces.shape}. "
                "Use the (ROI, frame) files of one suite2p run."
            )
        return array

    cells = np.flatnonzero(by_roi("iscell.npy")[:, 0])
    if not cells.size:
        raise InputError(f"{folder}/iscell.npy marks no ROI as a cell. Mark some in suite2p.")
    if len(cells) < len(traces):
        others = len(traces) - len(cells)
        logger.warning(f"Left out {others:,} of {len(traces):,} ROIs, which iscell.npy rejects.")
    values = traces[cells]
    if key == "F" and neuropil:
        values = values - neuropil * by_roi("Fneu.npy", frames=True)[cells]
    centres = by_roi("med_yx.npy")[cells] if (folder / "med_yx.npy").exists() else None
    return arrange(
        values,
        axes="neuron,time",
        bin_size=bin_size,
        window=window,
        unit_ids=cells,
        locations=centres,
    )
