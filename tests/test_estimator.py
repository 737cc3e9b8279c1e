import numpy as np
import pytest
import torch

from benchmarks.protocols import score_lorenz, score_maze
from cassm_torch import CASSM
from cassm_torch.errors import InputError

Y = np.random.default_rng(0).poisson(2, (5, 8, 5)).astype(float)
FIRST = np.arange(5) == 0
AWKWARD = {
    "silent": np.where(FIRST, 0, Y),
    "constant": np.where(FIRST, 3, Y),
    "never seen": np.where(FIRST, np.nan, Y),
    "duplicated": Y[..., [0, 0, 1, 1, 1]],
    "all zero": 0 * Y,
    "one neuron": Y[..., :1],
    "one trial": Y[:1],
    "one bin": Y[:, :1],
    "unequal trials": [trial[: 3 + index] for index, trial in enumerate(Y)],
}


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"likelihood": "gaussian", "traces": "networks"},
        {"likelihood": "gaussian", "prior": "kernel", "policy": "block"},
    ],
    ids=["default", "traces", "kernel"],
)
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data_fit_with_more_actions_than_neurons(name, settings):
    model = CASSM(20, max_epochs=2, **settings).fit(AWKWARD[name], 0.02)
    out = model.smooth(AWKWARD[name])
    for values in (out.mean, out.variance, out.latents, out.sample()):
        assert np.isfinite(values).all()
    assert np.isfinite(out.interval(predictive=True)).all()
    assert np.isfinite([list(epoch.values()) for epoch in model.history]).all()
    assert settings or (out.mean > 0).all()


BAD = {
    "trial": Y[0, 0],
    "(?i)inf": np.where(FIRST, np.inf, Y),
    "negative": np.where(FIRST, -1, Y),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_data_are_refused_by_every_call(message):
    model = CASSM(likelihood="anscombe", max_epochs=0).fit(Y, 0.02)
    for call in (lambda y: model.fit(y, 0.02), model.smooth, model.forecast, model.loss):
        for data in (BAD[message], torch.tensor(BAD[message])):
            with pytest.raises(InputError, match=message):
                call(data)


def test_the_loss_refuses_infinite_real_values():
    model = CASSM(likelihood="gaussian", max_epochs=0).fit(Y, 0.02)
    y = torch.tensor(Y)
    y[0, 0, 0], y[1, 1] = torch.inf, torch.nan
    with pytest.raises(InputError, match=r"(?i)inf"):
        model.loss(y)


@pytest.mark.parametrize(
    "name",
    ["n_actions", "likelihood", "prior", "policy", "temporal_kernel", "spatial_kernel", "noise"]
    + ["smoothing", "dtype", "max_epochs", "learning_rate", "monitor", "seed", "device"],
)
def test_an_unknown_setting_is_named(name):
    with pytest.raises(InputError, match=name):
        CASSM(**{name: "unknown"})


def test_predicting_needs_a_fit_to_the_same_neurons():
    with pytest.raises(InputError, match="fit"):
        CASSM().smooth(Y)
    with pytest.raises(InputError, match="4 neurons"):
        CASSM(max_epochs=0).fit(Y, 0.02).smooth(Y[..., :4])


def test_defaults_recover_lorenz_rates_with_calibrated_intervals():
    scores = score_lorenz(CASSM(), 100)
    assert scores.relative_error <= 0.09 and 0.92 <= scores.coverage <= 0.98


def test_defaults_predict_hidden_maze_neurons(real_data):
    (path,) = (real_data / "nlb_mc_maze_small").glob("*.nwb")
    assert score_maze(CASSM(), path).bits_per_spike >= 0.25
