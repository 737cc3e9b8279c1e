import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cassm_torch.data.readers.objects import as_recording
from cassm_torch.data.recording import Recording, holds_counts, require_counts
from cassm_torch.errors import InputError

Y = np.ones((2, 3, 4))


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float16, np.float32])
def test_values_are_kept_without_a_copy(dtype):
    values = Y.astype(dtype)
    recording = Recording(values, 0.02)
    assert recording.values is values
    assert holds_counts(recording)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"values": Y[0]}, r"y\[None\]"),
        ({"values": Y[:, :0]}, "no bins"),
        ({"values": Y.astype(str)}, "real numbers"),
        ({"values": Y * 1j}, "real numbers"),
        *[({"bin_size": size}, "bin_size") for size in (0, -1, np.nan, np.inf, "1", True, None)],
        ({"locations": np.ones((3, 2))}, "4 neurons"),
        ({"locations": [0, 1, np.nan, 3]}, "neuron 2"),
        ({"labels": ["a"]}, "labels"),
        ({"unit_ids": [1]}, "unit_ids"),
        ({"lengths": [3, 4]}, "lengths"),
        ({"start_times": [0.0]}, "2 trials"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        Recording(**{"values": Y, "bin_size": 0.02} | change)


@pytest.mark.parametrize("order", ["C", "F"])
def test_checks_find_the_position_without_a_large_temporary(order):
    values = np.zeros((2, 1000, 8000), np.float32, order=order)
    values[1, 900, 7] = -np.inf
    tracemalloc.start()
    with pytest.raises(InputError, match="infinite value at trial 1, bin 900, neuron 7"):
        Recording(values, 0.02)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.size / 2


def test_masked_entries_become_nan():
    masked = np.ma.masked_equal([[[1, 2]]], 2)
    assert_array_equal(as_recording(masked, bin_size=1).values, [[[1, np.nan]]])


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_tensors_are_accepted(dtype):
    tensor = torch.ones(2, 3, 4, dtype=dtype, requires_grad=True)
    assert_array_equal(as_recording(tensor, bin_size=1).values, Y)


@given(st.lists(st.integers(1, 6), min_size=1, max_size=5))
def test_padding_keeps_every_trial(lengths):
    trials = [np.arange(2 * length).reshape(length, 2) for length in lengths]
    values = as_recording(trials, bin_size=1).values
    for padded, trial in zip(values, trials, strict=True):
        assert_array_equal(padded[: len(trial)], trial)
        assert np.isnan(padded[len(trial) :]).all()


def test_trials_must_share_their_neurons():
    with pytest.raises(InputError, match="Trial 1 has 3 neurons"):
        as_recording([np.ones((5, 2)), np.ones((5, 3))], bin_size=1)


def test_arguments_override_side_data_but_not_the_bin_size():
    recording = Recording(Y, 0.02, locations=np.arange(4), labels=list("abcd"))
    changed = as_recording(recording, bin_size=np.float32(0.02), labels=[1, 1, 2, 2])
    assert_array_equal(changed.labels, list("1122"))
    assert_array_equal(changed.locations, [[0], [1], [2], [3]])
    with pytest.raises(InputError, match="bins of 0.02"):
        as_recording(recording, bin_size=0.01)
    with pytest.raises(InputError, match="bin_size is missing"):
        as_recording(Y)


@pytest.mark.parametrize("trials", [1, [1], slice(1, None), [False, True], torch.tensor([1])])
def test_take_keeps_side_data_with_its_trial(trials):
    taken = Recording(Y.cumsum(0), 1, lengths=[3, 2], start_times=[0, 5]).take(trials)
    assert_array_equal(taken.values, 2 * Y[:1])
    assert (taken.lengths.tolist(), taken.start_times.tolist()) == ([2], [5])


def test_the_first_value_that_is_no_count_is_named():
    recording = Recording(np.array([[[np.nan, 2, 0.5, -1]]]), 1)
    assert not holds_counts(recording)
    assert holds_counts(Recording(recording.values[..., :2], 1))
    with pytest.raises(InputError, match='fractional value 0.5 .* neuron 2.*"gaussian"'):
        require_counts(recording, "poisson", whole=True)
    with pytest.raises(InputError, match="negative value -1.0 .* neuron 3"):
        require_counts(recording, "anscombe", whole=False)
