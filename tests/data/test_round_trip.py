import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cassm_torch import bin_spikes, load_recording
from tests.data import writers


@pytest.mark.parametrize("write", writers.ALL, ids=lambda write: write.__name__)
@settings(max_examples=4)
@given(
    seed=st.integers(0, 2**32 - 1),
    shape=st.tuples(st.integers(2, 4), st.integers(4, 12), st.integers(2, 6)),
    trials_before=st.sampled_from([0, 7, 5000]),
)
def test_every_format_gives_back_the_values_ids_and_times(
    tmp_path_factory, write, seed, shape, trials_before
):
    rng = np.random.default_rng(seed)
    y = rng.poisson(0.8, shape)
    y[:, [0, -1]] += 1  # Spike times alone can't say that a recording went on in silence.
    ids = np.sort(rng.choice(20, shape[2], replace=False))
    starts = (trials_before + np.arange(shape[0])) * shape[1] * writers.BIN
    path, options = write(tmp_path_factory.mktemp("a"), y, ids, float(starts[0]))

    recording = load_recording(path, **options)

    assert recording.values.shape == y.shape
    assert_allclose(recording.values, y, atol=1e-12)
    assert recording.bin_size == pytest.approx(writers.BIN)
    if write in writers.WITH_IDS:
        assert [int(str(unit).lstrip("u")) for unit in recording.unit_ids] == ids.tolist()
    if write in writers.WITH_TIMES:
        assert_allclose(recording.start_times, starts, atol=1e-9)


@pytest.mark.parametrize("bin_size", [np.float32(1 / 30), 1 / 30, 0.03333334])
def test_every_reader_finds_sixty_thirtieths_in_two_seconds(tmp_path, bin_size):
    y, times = np.ones((300, 2)), (np.arange(300) + 0.5) / 30
    np.save(tmp_path / "a.npy", y)
    np.savetxt(tmp_path / "a.csv", y, delimiter=",")
    nwb = writers.new_nwb()
    nwb.add_unit(spike_times=times)
    nwb.add_trial(0.0, 2.0)
    nwb.add_acquisition(writers.TimeSeries(name="y", data=y, unit="1", rate=30.0))
    path, cut = writers.save_nwb(nwb, tmp_path), {"bin_size": bin_size, "window": 2}
    recordings = [
        load_recording(tmp_path / "a.npy", axes="time,neuron", **cut),
        load_recording(tmp_path / "a.csv", **cut),
        load_recording(path, **cut),
        load_recording(path, series="y", **cut),
        load_recording(path, bin_size=bin_size),
        bin_spikes([times], **cut),
    ]
    assert [recording.values.shape[1] for recording in recordings] == [60] * 6
