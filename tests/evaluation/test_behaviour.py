import logging
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from cassm_torch import CASSM, InputError, Recording
from cassm_torch.evaluation.ridge import Sums, folds_of

BIN = 0.05


def reaching(n_trials=30, n_bins=40, n_neurons=24):
    """The behaviour is a latent of the neurons, two bins later."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(2, n_neurons))
    latents = gaussian_filter1d(rng.normal(size=(n_trials, n_bins + 2, 2)), 2, axis=1)
    latents /= latents.std()
    y = latents[:, 2:] @ loadings
    y += rng.normal(size=y.shape)
    behaviour = {"hand": latents[:, :-2], "noise": rng.normal(size=(n_trials, n_bins))}
    return Recording(y, BIN, behaviour=behaviour)


@pytest.fixture(scope="module")
def model():
    return CASSM(3, traces="off", max_epochs=3).fit(reaching())


@pytest.mark.parametrize("shape", [(30, 40), (1, 600)])
def test_decoding_finds_the_lag_and_nothing_in_noise(model, shape):
    recording = reaching(*shape)
    result = model.decode(recording, "hand")
    assert result.lag == pytest.approx(2 * BIN)
    assert min(result.score, result.baseline_score) > 0.8
    hand = recording.behaviour["hand"]
    errors = ((result.decoded - hand) ** 2).mean((0, 1)) / hand.var((0, 1))
    assert result.score == pytest.approx(1 - errors.mean())
    assert model.decode(recording, "hand", lag=-0.1, band_trials=[]).score < result.score - 0.1
    noise = model.decode(recording, "noise", band_trials=[])
    assert max(noise.score, noise.baseline_score) < 0.02


def test_a_trial_has_no_say_in_its_own_decoder(model):
    recording = reaching()
    hand = recording.behaviour["hand"][..., :1].copy()
    before = model.decode(replace(recording, behaviour={"hand": hand.copy()}))
    hand[7] = 50 * hand[7, ::-1]
    after = model.decode(replace(recording, behaviour={"hand": hand}))
    for name in ("decoded", "baseline"):
        np.testing.assert_allclose(getattr(after, name)[7], getattr(before, name)[7], atol=1e-6)
    assert not np.allclose(after.decoded[8], before.decoded[8])


def test_bands_widen_where_the_neurons_are_missing(model):
    recording = reaching()
    recording.values[4, :, 2:] = np.nan
    result = model.decode(recording, "hand", band_trials=[3, 4])
    width = (result.upper - result.lower).mean((1, 2))
    assert np.flatnonzero(~np.isnan(width)).tolist() == [3, 4]
    assert width[4] > 1.5 * width[3]
    assert np.mean((result.lower < result.decoded)[3] & (result.decoded < result.upper)[3]) > 0.99


def test_conditions_are_decoded_from_the_neurons_and_not_from_their_labels(caplog):
    rng, labels = np.random.default_rng(1), np.arange(60) % 2
    noise, pattern = rng.normal(size=(2, 60, 12, 16)), rng.normal(size=16)
    tuned = Recording(noise[0] + labels[:, None, None] * pattern, BIN, conditions=labels)
    model = CASSM(2, traces="off", max_epochs=3).fit(tuned)
    caplog.clear()
    with caplog.at_level(logging.WARNING):
        result = model.decode(tuned, "conditions")
        # The same labels on trials that don't differ: only a leak could tell them apart.
        blank = model.decode(Recording(noise[1], BIN, conditions=labels), "conditions")
    assert not caplog.records
    assert result.score > 0.9
    assert result.chance == 0.5
    assert blank.score < 0.7  # three standard errors above chance


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"target": "foot"}, "'foot'.*hand, noise"),
        ({}, {}, "several.*hand, noise"),
        ({"behaviour": None}, {}, "no behaviour and no conditions"),
        ({}, {"target": "hand", "lag": 100}, "Give seconds"),
        ({}, {"target": "hand", "band_trials": [99]}, "band_trials"),
        ({"behaviour": {"hand": np.full((30, 40), np.nan)}}, {}, "too few"),
        ({"conditions": np.zeros(30)}, {"target": "conditions"}, "at least 2 conditions"),
        ({"conditions": np.arange(30) % 2}, {"target": "conditions", "lag": 0}, "no lag"),
    ],
)
def test_a_mistake_is_named(model, changes, options, message):
    with pytest.raises(InputError, match=message):
        model.decode(replace(reaching(), **changes), **options)


def test_stretches_are_contiguous_and_fits_keep_away_from_their_ends():
    folds = folds_of(Recording(np.zeros((1, 1000, 1)), 0.1))
    np.testing.assert_array_equal(folds.tested[0], np.repeat(range(5), 200))
    np.testing.assert_array_equal(np.flatnonzero(folds.fitted[0] == 1), range(210, 390))


def test_sums_give_the_ridge_regression_of_the_other_folds():
    rng, folds = np.random.default_rng(0), np.arange(50) % 5
    x, y = rng.normal(2, size=(50, 3)), rng.normal(5, size=(50, 2))
    sums = Sums.of(x, y, folds)
    weights = sums.fit([1], np.array([[0.3]]))
    rest = folds != 1
    penalty = 0.3 * rest.sum() * x[rest].var(0).mean()
    design = np.column_stack([x, np.ones(50)])
    rows = np.vstack([design[rest], penalty**0.5 * np.eye(3, 4)])
    expected = np.linalg.lstsq(rows, np.vstack([y[rest], np.zeros((3, 2))]), rcond=None)[0]
    np.testing.assert_allclose(weights[0], expected)
    errors = ((design @ expected - y)[~rest] ** 2).sum(0)
    np.testing.assert_allclose(sums.error(1, weights)[0], errors)
