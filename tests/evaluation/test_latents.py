import numpy as np
from scipy.signal import lfilter

from cassm_torch.evaluation.report.figures import similar_together
from cassm_torch.evaluation.report.latents import timescales, variance_shares


def test_timescales_and_shares_are_those_of_the_process():
    rng, columns = np.random.default_rng(0), []
    for bins, spread in ((3, 2), (10, 1)):
        decay = np.exp(-1 / bins)
        noise = rng.normal(0, spread * np.sqrt(1 - decay**2), (400, 200))
        columns.append(lfilter([1], [1, -decay], noise)[:, 100:] + 7)
    latents = np.stack(columns, -1)
    latents[::2, 60:] = np.nan
    np.testing.assert_allclose(timescales(latents, 0.02), [0.06, 0.2], rtol=0.1)
    np.testing.assert_allclose(variance_shares(latents), [0.8, 0.2], atol=0.02)


def test_a_latent_that_holds_through_a_trial_has_no_finite_timescale():
    assert timescales(np.arange(5.0)[:, None, None] * np.ones((20, 1)), 0.1) == [np.inf]


def test_sorting_brings_an_assembly_together():
    rng, groups = np.random.default_rng(0), np.arange(30) % 3
    rates = rng.normal(size=(200, 3))[:, groups] + 0.3 * rng.normal(size=(200, 30))
    assert np.count_nonzero(np.diff(groups[similar_together(rates)])) == 2
