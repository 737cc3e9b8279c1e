"""How much each latent varies, and how quickly."""

import math

import numpy as np
from jaxtyping import Float
from scipy.fft import irfft, next_fast_len, rfft

Latents = Float[np.ndarray, "trial time latent"]


def variance_shares(latents: Latents) -> Float[np.ndarray, " latent"]:
    """The axes are orthonormal, so these are shares of the variance of the shared activity."""
    variance = np.ma.masked_invalid(latents).var((0, 1), float).filled(0)
    return variance / (variance.sum() or 1)


def timescales(latents: Latents, bin_size: float) -> Float[np.ndarray, " latent"]:
    """The seconds in which each autocorrelation falls to 1/e. NaN bins don't count.

    It is infinite if that takes over half a trial, beyond which few pairs of bins are left.
    """
    values, n_bins = np.ma.masked_invalid(latents).astype(float), latents.shape[1]
    size = next_fast_len(2 * n_bins)

    def lagged_sums(x: np.ndarray) -> np.ndarray:
        return irfft((abs(rfft(x, size, axis=1)) ** 2).sum(0), size, axis=0)[: n_bins // 2 + 1]

    pairs = lagged_sums(~np.isnan(latents[..., :1]) * 1.0)[:, 0].round()
    lags = np.flatnonzero(pairs > 0)
    covariances = lagged_sums((values - values.mean((0, 1))).filled(0))[lags] / pairs[lags, None]
    result = np.full(latents.shape[2], math.inf)
    for index, curve in enumerate(covariances.T):
        if len(curve) and len(below := np.flatnonzero(curve < curve[0] / math.e)):
            around = [below[0], below[0] - 1]
            result[index] = bin_size * np.interp(curve[0] / math.e, curve[around], lags[around])
    return result
