import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from cassm_torch.data.readers.zebrafish import read_zebrafish, stimulus_period
from cassm_torch.data.stored import StoredArray
from cassm_torch.errors import InputError


@pytest.fixture(params=["5", "7.3"])
def fish(request, tmp_path):
    random = np.random.default_rng(0)
    traces, xyz = random.normal(size=(83, 12)), random.random((20, 3))
    cells = random.permutation(20)[:12]
    fields = {"CellXYZ_norm": xyz, "stim_full": (np.arange(83)[None] % 10 // 4).astype(float)}
    with h5py.File(tmp_path / "fish.h5", "w") as file:
        file["CellRespZ"], file["absIX"] = traces, cells[None] + 1.0
    if request.param == "5":
        savemat(tmp_path / "fish.mat", {"data": fields})
    else:
        with h5py.File(tmp_path / "fish.mat", "w", userblock_size=512) as file:
            for name, value in fields.items():
                file[f"data/{name}"] = value.T
    return (tmp_path / "fish.h5", tmp_path / "fish.mat"), traces, xyz[cells]


def test_trials_follow_the_stimulus_and_stay_on_disk(fish, caplog):
    paths, traces, locations = fish
    recording = read_zebrafish(*paths, bin_size=0.5)
    assert isinstance(recording.values, StoredArray) and recording.inputs is None
    np.testing.assert_array_equal(recording.values, traces[:80].reshape(8, 10, 12))
    np.testing.assert_array_equal(recording.locations, locations)
    assert "last 3 frames" in caplog.text
    assert read_zebrafish(*paths, bin_size=0.5, period=20, stimulus=True).inputs.shape == (4, 20, 2)


def test_the_command_trains_on_a_fish(fish, cli):
    options = ("data.path=fish.h5", "data.anatomy_path=fish.mat", "data.bin_size=0.5")
    status, error = cli("train", "data=zebrafish", *options, "trainer.max_epochs=1", "output_dir=r")
    assert status == 0, error
    metrics = json.loads(Path("r/metrics.json").read_text())
    assert metrics["hidden_relative_error"] == pytest.approx(1, abs=0.3)  # white noise


@settings(derandomize=True, max_examples=25)
@given(st.integers(2, 30), st.integers(0, 50))
def test_the_period_of_a_pulse_train_is_found(period, extra):
    assert stimulus_period(np.arange(2 * period + extra) % period == 0) == period


@pytest.mark.parametrize("codes", [np.zeros(20), np.arange(20)])
def test_a_stimulus_without_a_period_is_refused(codes):
    with pytest.raises(InputError, match=r"data\.period"):
        stimulus_period(codes)
