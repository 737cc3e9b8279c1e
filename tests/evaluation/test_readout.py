import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from cassm_torch import Recording
from cassm_torch.data.batches import training_windows
from cassm_torch.evaluation.metrics import bits_per_spike
from cassm_torch.evaluation.report.readout import SmoothingBaseline, poisson_regression


def test_poisson_regression_recovers_the_weights_despite_gaps():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(1, size=(20_000, 3)), rng.normal(0, 0.3, (4, 2))
    y = rng.poisson(np.exp(x @ weights[:3] + weights[3])).astype(float)
    y[::2, 0] = np.nan
    np.testing.assert_allclose(poisson_regression(x, y, 1e-6), weights, atol=0.06)


@pytest.mark.parametrize(("n_neurons", "shared"), [(40, 0.5), (400, 0.5), (40, 0.0)])
def test_the_baseline_finds_shared_activity_and_invents_none(n_neurons, shared):
    rng, hidden = np.random.default_rng(0), np.arange(n_neurons) % 4 == 3
    latents = gaussian_filter1d(rng.normal(size=(30, 60, 2)), 5, axis=1)
    rates = np.exp(shared * latents / latents.std() @ rng.normal(size=(2, n_neurons)) / 2 - 0.5)
    recording = Recording(rng.poisson(rates), 0.05)
    baseline = SmoothingBaseline(recording, training_windows(recording), hidden, counts=True)
    readouts = [baseline.fit(fold) for fold in range(5)]
    predicted, truth = map(np.concatenate, zip(*baseline.cross_validate(readouts), strict=True))
    assert truth.sum() == recording.values[..., hidden].sum()
    ceiling = bits_per_spike(rates[..., hidden], recording.values[..., hidden])
    assert 0.6 * ceiling - 0.005 < bits_per_spike(predicted, truth) < ceiling + 0.003
    assert not shared or all(readout.width > 0 for readout in readouts)
