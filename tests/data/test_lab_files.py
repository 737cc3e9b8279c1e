"""Small files of the kinds that labs have, from the folder `inputs` beside the real recordings."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

from cassm_torch import InputError, load_recording
from cassm_torch.data.nlb import load_nlb
from cassm_torch.data.nlb.submission import read_targets
from cassm_torch.data.readers.inventory import describe


@pytest.fixture(scope="module")
def inputs(real_data):
    if not (folder := real_data.parent / "inputs").is_dir():
        pytest.skip("There is no folder of inputs beside CASSM_TEST_DATA")
    return folder


@pytest.fixture(scope="module")
def traces(inputs):
    return np.loadtxt(inputs / "neurons_in_rows.csv", delimiter=",").T


@pytest.mark.parametrize(
    "name",
    [
        "long_unit_time.csv",
        "long_time_unit.csv",
        "long_named_units.csv",
        "times_in_columns.csv",
        "times_in_rows.csv",
        "alf",
        "units_in_module.nwb",
    ],
)
def test_spike_times_give_three_units(inputs, name):
    values = load_recording(inputs / name, bin_size=0.1).values
    assert values.shape == (1, 10, 3)
    assert [np.flatnonzero(x).tolist() for x in values[0].T] == [[0, 3, 7], [1, 4, 9], [2, 5]]


@pytest.mark.parametrize(
    "name",
    [
        "trial_id_column.csv",
        "struct_trials.mat",
        "cell_trials_v73.mat",
        "struct_trials_and_extra.mat",
    ],
)
def test_trials_give_six_trials(inputs, name):
    axes = "neuron,time" if name.endswith(".mat") else None
    values = load_recording(inputs / name, bin_size=0.02, axes=axes).values
    assert (values.shape, values.sum()) == ((6, 20, 4), 528)


@pytest.mark.parametrize("name", ["Fall.mat", "components.hdf5", "status_row.csv", "iscell.nwb"])
def test_rejected_cells_are_left_out_unless_all_are_kept(inputs, traces, caplog, name):
    if name == "Fall.mat":
        fall = loadmat(inputs / name)
        traces = (fall["F"] - 0.7 * fall["Fneu"]).T
    recording = load_recording(inputs / name)
    assert [str(unit).lstrip("C") for unit in recording.unit_ids] == ["0", "2", "4"]
    assert recording.bin_size == 0.1
    assert_allclose(recording.values[0], traces[:, ::2], rtol=1e-6)
    assert "2 of 5" in caplog.text
    assert_allclose(load_recording(inputs / name, keep_all=True).values[0], traces, rtol=1e-6)


def test_the_cells_of_both_planes_lie_in_microns(inputs):
    recording = load_recording(inputs / "suite2p_export.nwb")
    with h5py.File(inputs / "suite2p_export.nwb") as file:
        ophys = file["processing/ophys"]
        both = np.hstack([ophys[f"Fluorescence/plane{plane}/data"] for plane in (0, 1)])
        voxels = ophys["ImageSegmentation/PlaneSegmentation/voxel_mask"][::5]
    assert_array_equal(recording.values[0], both[:, ::5])
    assert_allclose(recording.locations.T, [2 * voxels["x"], 2 * voxels["y"], 30 * voxels["z"]])


@pytest.mark.parametrize(
    ("name", "options", "units"),
    [
        ("noise_unit.nwb", {}, [0, 2]),
        ("noise_unit.nwb", {"keep_all": True}, [0, 1, 2]),
        ("phy_info_only", {}, [0, 2]),
        ("phy_info_only", {"keep_all": True}, [0, 1, 2]),
        ("phy_part_curated", {"groups": "good"}, [0]),
        ("two_probes.nwb", {"groups": "good"}, [0, 3]),
    ],
)
def test_the_curator_chooses_the_units(inputs, name, options, units):
    assert load_recording(inputs / name, bin_size=0.1, **options).unit_ids.tolist() == units


@pytest.mark.parametrize(
    ("name", "axes"),
    [("neurons_in_rows.csv", "neuron,time"), ("one_neuron_time.npy", "trial,neuron,time")],
)
def test_turned_data_come_with_a_warning_and_both_readings(inputs, traces, caplog, name, axes):
    assert {reading.shape for reading in describe(inputs / name)[1]} == {(1, 5, 60), (1, 60, 5)}
    load_recording(inputs / name, bin_size=0.1)
    assert f'axes="{axes}"' in caplog.text
    cut = load_recording(inputs / name, bin_size=0.1, axes=axes, window=2)
    assert_array_equal(cut.values, traces.reshape(3, 20, 5))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("neuroconv_names.nwb", {"series": "RoiResponseSeries"}),
        ("Fall.mat", {"key": "F"}),
        ("components.hdf5", {"key": "C"}),
    ],
)
def test_inspect_offers_the_activity_alone(inputs, name, options):
    (reading,) = describe(inputs / name)[1]
    assert options.items() <= reading.options.items()


@pytest.mark.parametrize(("name", "start"), [("two_days.csv", 86403.05), ("long_pause.csv", 3603)])
def test_a_pause_parts_two_trials(inputs, traces, name, start):
    recording = load_recording(inputs / name)
    assert_array_equal(recording.values, traces.reshape(2, 30, 5))
    assert (recording.bin_size, recording.start_times.tolist()) == (0.1, [0, start])


@pytest.mark.parametrize("name", ["phy_negative", "phy_negative_unsigned"])
def test_a_spike_before_the_recording_is_left_out(inputs, caplog, name):
    recording = load_recording(inputs / name, bin_size=0.1, window=1)
    assert recording.values.sum(axis=1).tolist() == [[2, 3, 2]]
    assert "1 spikes that lie before" in caplog.text


def test_padding_is_nan_and_a_blank_roi_is_named(inputs, caplog):
    values = load_recording(inputs / "suite2p_combined", bin_size=0.1).values[0]
    assert np.argwhere(np.isnan(values)).tolist() == [[1999, roi] for roi in range(20, 40)]
    blank = load_recording(inputs / "suite2p_blank_roi", bin_size=0.1)
    assert blank.unit_ids.tolist() == [0, 1, 3, 4]
    assert "ROIs [2]" in caplog.text


def test_units_lie_at_their_channels_and_probes_apart(inputs):
    depths = load_recording(inputs / "phy_sparse_small", bin_size=0.1).locations[:, 1]
    assert_array_equal(depths, 25 * np.arange(8))
    places = load_recording(inputs / "two_probes.nwb", bin_size=0.1, keep_all=True).locations
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    assert distances[:3, 3:].min() > distances[:3, :3].max() == 40


def test_matlab_objects_sparse_arrays_and_wide_chunks_are_read(inputs):
    strings = inputs / "with_string.mat"
    assert load_recording(strings, key="F", axes="time,neuron", bin_size=1).values.shape == (
        1,
        100,
        5,
    )
    assert describe(strings)[1][0].options["key"] == "F"
    counts = load_recording(inputs / "sparse_v73.mat", key="S", axes="time,neuron", bin_size="rate")
    assert (counts.values.shape, counts.values.sum(), counts.bin_size) == ((1, 20, 4), 100, 0.02)
    chunked = load_recording(inputs / "trials_v73.mat", axes="neuron,time,trial", bin_size=1)
    with h5py.File(inputs / "trials_v73.mat") as file:
        assert_array_equal(chunked.values, file["y"][()])


@pytest.mark.parametrize(
    ("name", "series"), [("traces.xlsx", None), ("plain_series.nwb", "activity")]
)
def test_a_workbook_and_a_plain_series_give_their_traces(inputs, traces, name, series):
    recording = load_recording(inputs / name, series=series)
    assert_allclose(recording.values[0], traces, rtol=1e-6)
    assert recording.bin_size == 0.1


def test_files_that_cant_be_used_say_why(inputs):
    with pytest.raises(InputError, match="fall 3 times"):
        load_recording(inputs / "clock_restarts.nwb", bin_size=0.1)
    pointer = inputs / "eval_data_test.h5"
    for read in (load_recording, lambda x: load_nlb("mc_maze", x), lambda x: read_targets(x, "a")):
        with pytest.raises(InputError, match="Git LFS pointer.*git lfs pull"):
            read(pointer)


def test_benchmark_tensors_may_be_named_data(inputs):
    tensors = load_nlb("mc_maze", inputs / "data_keys.h5", bin_size=0.02).tensors
    with h5py.File(inputs / "data_keys.h5") as file:
        assert_array_equal(tensors["train_spikes_heldin"], file["train_data_heldin"])
