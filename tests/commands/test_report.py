import json
import re
from html import escape
from pathlib import Path

import numpy as np

from cassm_torch import CASSM
from cassm_torch.data.datamodules import ArrayDataModule
from cassm_torch.data.recording import Recording
from cassm_torch.evaluation.report import findings as report_findings
from cassm_torch.evaluation.report.excerpt import scored_excerpt
from cassm_torch.runs.report import describe, write_report
from tests.nlb.files import write_nlb_files

SMALL = ("data.n_neurons=12", "data.n_conditions=2", "data.n_bins=20", "trainer.max_epochs=2")


def waves(n_modes, n_neurons=16, noise=0.3):
    rng = np.random.default_rng(0)
    phases = rng.uniform(0, 7, (20, 1, n_modes))
    modes = np.sin(np.arange(40)[:, None] * rng.uniform(0.15, 0.3, n_modes) + phases)
    signal = modes @ rng.normal(size=(n_modes, n_neurons))
    return signal + noise * rng.normal(size=signal.shape)


def test_a_run_leaves_a_page_that_stands_alone(cli, tmp_path):
    assert cli("train", *SMALL, "output_dir=run")[0] == 0
    report, metrics = tmp_path / "run" / "report.html", tmp_path / "run" / "metrics.json"
    page = report.read_text()
    assert report.stat().st_mtime_ns <= metrics.stat().st_mtime_ns
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 6
    assert f"{json.loads(metrics.read_text())['co_bps']:.4g}" in page
    for words in ("Not converged", "Training mean", "Smoothing and PCA", "n_neurons: 12"):
        assert words in page


def test_a_benchmark_run_gets_a_whole_report(cli, tmp_path):
    write_nlb_files(tmp_path / "files", "mc_maze_small")
    data = ("data=nlb", "data.name=mc_maze_small", "data.path=files", "data.bin_size=0.02")
    model = ("model=poisson", "model.n_actions=2", "trainer.max_epochs=0")
    assert cli("train", *data, *model, "output_dir=run")[0] == 0
    page = Path("run/report.html").read_text()
    assert "Smoothing and PCA" in page
    assert "incomplete" not in page


def test_the_report_can_be_turned_off(cli):
    assert cli("train", *SMALL, "report=false", "output_dir=run")[0] == 0
    assert not Path("run/report.html").exists()


def test_names_from_the_data_are_escaped(tmp_path):
    name, y = "<i>$\\bad{$", waves(2)
    recording = Recording(
        y,
        0.05,
        locations=np.arange(16.0),
        unit_ids=np.array([f"{name}{index}" for index in range(16)]),
        conditions=np.array([name, "b"] * 10),
        behaviour={name: y[..., :1]},
    )
    model, data = CASSM(2, max_epochs=1).fit(recording), ArrayDataModule(recording)
    pictures = write_report(tmp_path / "<i>" / "report.html", model, data, {name: 1.0}, {"a": name})
    page = (tmp_path / "<i>" / "report.html").read_text()
    assert "<i>" not in page
    assert page.count(escape(name)) == 5
    assert {"coordinates", "decoding"} <= {picture.name for picture in pictures}


def test_warnings_tell_a_good_fit_from_a_poor_one(monkeypatch):
    monkeypatch.setattr(report_findings, "draw_png", lambda *_, **__: b"")
    y = waves(3, n_neurons=32)

    def cautions(model, data):
        findings = report_findings.Findings(describe(model), ArrayDataModule(data, bin_size=0.05))
        findings.gather()
        return " ".join(findings.cautions)

    good = CASSM(4, likelihood="gaussian", patience=4).fit(y, 0.05)
    assert cautions(good, y) == ""
    assert "too narrow" in cautions(good, waves(3, n_neurons=32, noise=1.0))
    assert "Too few actions" in cautions(CASSM(1, traces="off", max_epochs=5).fit(y, 0.05), y)


def test_a_tiny_constant_recording_gets_a_whole_report(cli):
    np.save("y.npy", np.zeros((1, 1, 1)))
    options = ("data=array", "data.path=y.npy", "data.bin_size=1", "trainer.max_epochs=0")
    assert cli("train", *options, "output_dir=run")[0] == 0
    assert "incomplete" not in Path("run/report.html").read_text()


def test_the_excerpt_of_a_large_recording_is_bounded():
    y = np.broadcast_to(np.uint8(1), (6, 200, 100_000))
    excerpt = scored_excerpt(ArrayDataModule(y, bin_size=1.0), trial_locked=False)
    assert excerpt.recording.values.shape[2] == 100_000
    assert excerpt.recording.values.size < 10**7
