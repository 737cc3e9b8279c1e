"""What a run leaves of one recording: its scores, predictions and report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cassm_torch.data.datamodules import RecordingDataModule
from cassm_torch.data.nlb.datamodule import NLBDataModule
from cassm_torch.estimator import CASSM
from cassm_torch.evaluation.report.page import Picture
from cassm_torch.evaluation.scoring import score
from cassm_torch.runs.nlb import submit
from cassm_torch.runs.report import describe, write_report


def write_results(
    model: CASSM,
    data: RecordingDataModule,
    folder: Path,
    metrics: Mapping[str, float],
    settings: dict[str, Any],
) -> tuple[dict[str, float], list[Picture]]:
    """`metrics` are those of the fit. Returns the scores, and the report's figures."""
    if isinstance(data, NLBDataModule):
        scores = submit(model, data, folder / "submission.h5")
    else:
        scores = score(describe(model), data)
    model.smooth(data.whole).save(folder / "predictions.h5")
    if not settings["report"]:
        return scores, []
    return scores, write_report(
        folder / "report.html", model, data, {**metrics, **scores}, settings
    )
