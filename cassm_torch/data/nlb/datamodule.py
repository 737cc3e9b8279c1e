"""A data set of the Neural Latents Benchmark, laid out for training and for inference."""

from pathlib import Path
from typing import Any

import numpy as np

from cassm_torch.data.datamodules import RecordingDataModule
from cassm_torch.data.nlb.loading import NLBData, load_nlb
from cassm_torch.data.nlb.submission import read_targets
from cassm_torch.data.recording import Recording
from cassm_torch.errors import InputError


class NLBDataModule(RecordingDataModule):
    """Trains on held-in then held-out neurons, with the forward bins after each trial's own.

    `test` has the same layout, and is NaN wherever the benchmark asks for a prediction.
    """

    def __init__(self, source: NLBData, **split: Any) -> None:
        self.source, self.targets = source, source.targets
        tensors = source.tensors
        rows = [
            [tensors[f"train_spikes_{part}{window}"] for part in ("heldin", "heldout")]
            for window in ("", "_forward")
            if f"train_spikes_heldin{window}" in tensors
        ]
        values = np.concatenate([np.dstack(row) for row in rows], axis=1, dtype=np.float32)
        self._shape = values.shape[1:]
        super().__init__(self._recording(values), test=self.as_evaluated("eval"), **split)

    def as_evaluated(self, split: str) -> Recording:
        """The "train" or "eval" trials, with only the held-in spikes before the forward bins."""
        heldin = self.source.tensors[f"{split}_spikes_heldin"]
        values = np.full((len(heldin), *self._shape), np.nan, np.float32)
        values[:, : heldin.shape[1], : heldin.shape[2]] = heldin
        return self._recording(values)

    def _recording(self, values: np.ndarray) -> Recording:
        return Recording(values, self.source.bin_size, unit_ids=self.source.unit_ids)


def nlb_datamodule(
    name: str,
    path: str | Path,
    *,
    bin_size: float = 0.005,
    phase: str = "val",
    targets: str | Path | None = None,
    **split: Any,
) -> NLBDataModule:
    """`targets` is a file to score against. `split` goes to `RecordingDataModule`."""
    source = load_nlb(name, path, bin_size=bin_size, phase=phase)
    data = NLBDataModule(source, **split)
    if targets is not None:
        data.targets = read_targets(targets, source.group)
        # Found now, a mismatch doesn't cost a whole fit.
        found = data.targets["eval_spikes_heldout"].shape
        expected = (
            len(source.tensors["eval_spikes_heldin"]),
            *source.tensors["train_spikes_heldout"].shape[1:],
        )
        if found != expected:
            raise InputError(
                f"The held-out spikes in {targets} have the shape {found}, but the {phase} phase "
                f"of {source.group} has {expected}. Set data.phase to that of the targets."
            )
    return data
