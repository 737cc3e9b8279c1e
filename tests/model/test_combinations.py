import itertools

import numpy as np
import pytest

from cassm_torch import CASSM

PAIRS = [("loadings", "loadings")] + list(
    itertools.product(["loadings", "kernel"], ["block", "dense", "random", "identity"])
)
TEMPORAL = ["matern12", "matern32", "matern52"]
SIDE_DATA = [
    {},
    {"locations": np.random.default_rng(0).random((7, 2))},
    {"labels": ["M1", "PMd", "M1", "M1", "PMd", "S1", "M1"]},
]
# Every prior, policy and noise meet; kernels, side data and dtypes take turns among them.
CASES = [
    (*pair, noise, TEMPORAL[i // 2 % 3], [*TEMPORAL, "rbf"][i % 4], SIDE_DATA[i % 3], i % 5 == 0)
    for i, (pair, noise) in enumerate(itertools.product(PAIRS, ["diagonal", "block"]))
]


@pytest.mark.parametrize("prior, policy, noise, temporal, spatial, side, double", CASES)
def test_every_combination_learns_predicts_and_reloads(
    prior, policy, noise, temporal, spatial, side, double, tmp_path
):
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(rng.normal(size=(5, 1, 1)) + np.sin(np.arange(42)).reshape(6, 7)))
    model = CASSM(
        3,
        prior=prior,
        policy=policy,
        noise=noise,
        temporal_kernel=temporal,
        spatial_kernel=spatial,
        n_coordinates=2,
        dtype="float64" if double else "float32",
        max_epochs=1,
    ).fit(y, 0.02, **side)
    y = y[:3].astype(float)
    y[0, :, 1] = y[1, 2] = y[2, 3, 4] = np.nan
    model.loss(y).backward()
    for name, parameter in model.module.named_parameters():
        # Without conditions or aligned trials, the networks' weights for those are empty.
        assert not parameter.numel() or (
            parameter.grad.isfinite().all() and parameter.grad.any()
        ), name
    posterior = model.smooth(y)
    for values in (posterior.mean, posterior.variance, posterior.sample(2), model.filter(y).mean):
        assert np.isfinite(values).all() and (values > 0).all()
    assert np.isfinite(posterior.latents).all()
    model.save(tmp_path / "model.pt")
    np.testing.assert_array_equal(CASSM.load(tmp_path / "model.pt").smooth(y).mean, posterior.mean)
