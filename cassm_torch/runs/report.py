"""The report.html of a run."""

from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from cassm_torch.analyses import extent
from cassm_torch.data.datamodules import RecordingDataModule
from cassm_torch.evaluation.fitted import Fitted
from cassm_torch.evaluation.report.findings import Evidence, Findings
from cassm_torch.evaluation.report.page import Picture


def write_report(
    path: Path,
    model: Fitted,
    data: RecordingDataModule,
    evidence: Evidence,
    settings: dict[str, Any],
) -> list[Picture]:
    """Write the page, log its warnings, and return its figures."""
    shown = "the test trials" if data.whole is data.test else "all trials, training ones included"
    share = ""
    if evidence.n_neurons:
        share = (
            f" Those are the first rank's share of {evidence.n_neurons:,} neurons. Latents and "
            "scores are of them all, and there is no smoothing baseline or decoding."
        )
    return Findings(model, evidence).write(
        path,
        f"CASSM run: {path.parent.resolve().name}",
        f"Fitted to {extent(data.train)}, with the {model.likelihood} likelihood.{share} "
        f"Figures and decoding draw on {shown}.",
        OmegaConf.to_yaml(settings),
    )
