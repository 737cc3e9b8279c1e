from datetime import UTC, datetime

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pynwb import NWBHDF5IO, NWBFile

from cassm_torch.data.readers.loading import load_recording
from cassm_torch.errors import InputError, MissingFileError

nan = np.nan


def write_nwb(path, units=([0.1],), trials=(), epochs=(), observed=None):
    nwb = NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    for index, times in enumerate(units):
        extra = {} if observed is None else {"obs_intervals": observed[index]}
        nwb.add_unit(spike_times=times, id=10 + index, **extra)
    for start, stop in trials:
        nwb.add_trial(start, stop)
    for start, stop in epochs:
        nwb.add_epoch(start, stop)
    with NWBHDF5IO(path, "w") as io:
        io.write(nwb)
    return path


def test_every_maze_spike_lands_in_the_bin_that_integer_arithmetic_gives(real_data, caplog):
    (path,) = (real_data / "nlb_mc_maze_small").glob("*.nwb")
    with h5py.File(path) as file:
        microseconds = np.rint(file["units/spike_times"][:] * 1e6).astype(int)
        trains = np.split(microseconds // 1000, file["units/spike_times_index"][:-1])
        starts = np.rint(file["intervals/trials/start_time"][:] * 1000).astype(int)
    expected = np.zeros((100, 35, 107))
    for unit, train in enumerate(trains):
        for time in train:
            trial = np.flatnonzero(starts <= time)[-1]
            expected[trial, (time - starts[trial]) // 20, unit] += 1

    recording = load_recording(path, bin_size=0.02)

    assert_array_equal(recording.values, expected)
    assert recording.values.sum() == 32_897
    assert "Left out" not in caplog.text


def test_real_files_without_trials_load_by_table_or_window(real_data):
    path = real_data / "nwb" / "sub-4_ses-4_ecephys+image.nwb"
    with pytest.raises(InputError, match="no trials table. It has encoding_table, recognition"):
        load_recording(path, bin_size=0.05)
    assert load_recording(path, bin_size=0.05, intervals="encoding_table").values.shape[0] == 90
    assert np.nansum(load_recording(path, bin_size=0.05, window=2).values) == 214_278


def test_nwb_1_is_named_as_such(real_data):
    with pytest.raises(InputError, match="NWB 1.0.6"):
        load_recording(real_data / "nwb" / "20080606_R1.nwb", bin_size=0.02)


def test_unequal_trials_are_padded_and_silent_units_kept(tmp_path):
    units = [[0.0, 0.3, 1.1], [], [1.0, 1.05]]
    path = write_nwb(tmp_path / "a.nwb", units, trials=[(0.0, 0.4), (1.0, 1.2)])
    recording = load_recording(path, bin_size=0.1)
    assert_array_equal(recording.values[0].T, [[1, 0, 0, 1], [0, 0, 0, 0], [0, 0, 0, 0]])
    assert_array_equal(recording.values[1, :2].T, [[0, 1], [0, 0], [2, 0]])
    assert np.isnan(recording.values[1, 2:]).all()
    assert_array_equal(recording.lengths, [4, 2])
    assert_array_equal(recording.unit_ids, [10, 11, 12])
    assert_array_equal(recording.start_times, [0, 1])


def test_a_unit_is_unobserved_outside_its_intervals(tmp_path):
    observed = [[[0.0, 0.15], [0.15, 0.4]], [[0.1, 0.35]]]
    path = write_nwb(tmp_path / "a.nwb", [[0.1], [0.2]], [(0.0, 0.4)], observed=observed)
    values = load_recording(path, bin_size=0.1).values
    assert_array_equal(values[0].T, [[0, 1, 0, 0], [nan, 0, 1, nan]])


def test_single_precision_trial_times_keep_their_decimal_value(tmp_path):
    path = write_nwb(tmp_path / "a.nwb", [[0.8, 0.9]], [(0.8, 1.0)])
    with h5py.File(path, "r+") as file:
        table = file["intervals/trials"]
        attributes = dict(table.pop("start_time").attrs)
        table.create_dataset("start_time", data=np.float32([0.8])).attrs.update(attributes)
    assert_array_equal(load_recording(path, bin_size=0.1).values.ravel(), [1, 1])


def test_a_missing_table_error_lists_the_tables_that_work(tmp_path):
    path = write_nwb(tmp_path / "a.nwb", epochs=[(0.0, 0.2), (0.2, 0.4)])
    with pytest.raises(InputError, match="no trials table. It has epochs.*window"):
        load_recording(path, bin_size=0.1)
    assert load_recording(path, bin_size=0.1, intervals="epochs").values.sum() == 1
    with pytest.raises(InputError, match="Choose one"):
        load_recording(path, bin_size=0.1, intervals="epochs", window=1)


def test_unusable_files_are_told_apart(tmp_path):
    whole = write_nwb(tmp_path / "no_units.nwb", units=[], trials=[(0.0, 1.0)]).read_bytes()
    (tmp_path / "half.nwb").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "text.nwb").write_text("spikes")
    h5py.File(tmp_path / "plain.nwb", "w").close()
    with h5py.File(tmp_path / "old.nwb", "w") as file:
        file["nwb_version"] = "NWB-1.0.5"
    for name, message in [
        ("no_units.nwb", "no units"),
        ("half.nwb", "truncated"),
        ("text.nwb", "isn't HDF5"),
        ("plain.nwb", "not an NWB file"),
        ("old.nwb", "NWB 1.0.5"),
        ("", "is a folder"),
    ]:
        with pytest.raises(InputError, match=message):
            load_recording(tmp_path / name, bin_size=0.02)
    with pytest.raises(MissingFileError, match="absent.nwb"):
        load_recording(tmp_path / "absent.nwb", bin_size=0.02)
