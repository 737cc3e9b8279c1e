"""What tells one run from another, and what it takes to repeat it."""

import hashlib
import json
import platform
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np

from cassm_torch.data.batches import read_windows, training_windows
from cassm_torch.data.datamodules import RecordingDataModule

# Where a run goes, and how it is watched, leave its result the same up to rounding.
_INCIDENTAL = ("output_dir", "logger", "report")
_INCIDENTAL_TO_TRAINER = ("accelerator", "devices", "num_nodes", "strategy", "checkpoint_seconds")
_PACKAGES = ("cassm-torch", "torch", "pytorch-lightning", "gpytorch", "linear_operator", "numpy")


def config_fingerprint(settings: Mapping[str, Any]) -> str:
    kept = {key: value for key, value in settings.items() if key not in _INCIDENTAL}
    trainer = kept.get("trainer", {}).items()
    kept["trainer"] = {key: value for key, value in trainer if key not in _INCIDENTAL_TO_TRAINER}
    return hashlib.sha256(json.dumps(kept, sort_keys=True, default=str).encode()).hexdigest()


def data_fingerprint(data: RecordingDataModule) -> str:
    """A SHA-256 of all that a fit reads, a window at a time so that data on disk stay there."""
    digest = hashlib.sha256()
    for recording in (data.train, data.test):
        if recording is None:
            continue
        side = (recording.locations, recording.labels, recording.lengths, recording.conditions)
        described = [None if part is None else part.tolist() for part in side]
        shape = [int(size) for size in recording.values.shape]
        digest.update(json.dumps([shape, float(recording.bin_size), described]).encode())
        windows = training_windows(recording)
        for values in (recording.values, recording.inputs):
            for index in range(0 if values is None else len(windows.trials)):
                digest.update(read_windows(values, windows.take(np.array([index]))).numpy().data)
    return digest.hexdigest()


def versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}}
