"""The report.html of a run."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from cassm_torch.data.datamodules import RecordingDataModule
from cassm_torch.errors import InputError
from cassm_torch.estimator import CASSM
from cassm_torch.evaluation.fitted import Fitted
from cassm_torch.evaluation.report.findings import Findings
from cassm_torch.evaluation.report.page import Picture, Table, report_html
from cassm_torch.files import atomic_path

logger = logging.getLogger(__name__)


def describe(model: CASSM) -> Fitted:
    module = model.module
    return Fitted(
        model.smooth,
        counts=module.counts,
        aligned=module.sizes.n_time_functions > 0,
        n_actions=module.n_actions,
        free_loadings=module.settings.prior == "loadings",
        training_mean=module.likelihood.training_mean.cpu().numpy(),
        loadings=model.loadings,
        coordinates=model.coordinates,
        history=model.history,
        max_epochs=model.training.max_epochs,
    )


def write_report(
    path: Path,
    model: CASSM,
    data: RecordingDataModule,
    metrics: Mapping[str, float],
    settings: dict[str, Any],
) -> list[Picture]:
    """Write the page, log its warnings, and return its figures."""
    findings = Findings(describe(model), data)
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
