"""The report.html of a run."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from cassm_torch.data.datamodules import RecordingDataModule
from cassm_torch.errors import InputError
from cassm_torch.estimator import CASSM
from cassm_torch.evaluation.report.findings import Findings
from cassm_torch.evaluation.report.page import Picture, Table, report_html
from cassm_torch.files import atomic_path

logger = logging.getLogger(__name__)


def write_report(
    path: Path,
    model: CASSM,
    data: RecordingDataModule,
    metrics: Mapping[str, float],
    settings: dict[str, Any],
) -> list[Picture]:
    """Write the page, log its warnings, and return its figures."""
    findings = Findings(model, data)
    try:
        findings.gather()
    except (InputError, ValueError, ArithmeticError, MemoryError) as error:
        # A figure that can't be drawn must not cost a finished fit its scores.
        findings.cautions.append(f"This report is incomplete: {error}")
    for caution in findings.cautions:
        logger.warning("%s", caution)
    used, (n_trials, n_bins, n_neurons) = model.module.settings, data.train.values.shape
    caption = "The scores of metrics.json. The other tables and the figures use an excerpt."
    page = report_html(
        f"CASSM run: {path.parent.resolve().name}",
        f"Fitted to {n_neurons:,} neurons in {n_trials:,} × {n_bins:,} bins of "
        f"{data.train.bin_size:g} s, with the {used.likelihood} likelihood, the {used.prior} prior "
        f"and the {used.policy} policy.",
        cautions=findings.cautions,
        tables=[*findings.tables, Table(caption, ("Score", "Value"), list(metrics.items()))],
        pictures=findings.pictures,
        settings=OmegaConf.to_yaml(settings),
    )
    with atomic_path(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
    return findings.pictures
