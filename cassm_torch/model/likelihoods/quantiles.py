"""Quantiles of counts with a given mean and variance."""

import numpy as np
import torch
from scipy import stats
from torch import Tensor

_SUMMED = 48  # counts up to here are found by adding probabilities, many times quicker than SciPy


def count_quantile(mean: Tensor, variance: Tensor, probability: float) -> Tensor:
    """Negative binomial where the variance exceeds the mean, and binomial where it is less.

    Both have p(k) = p(k − 1) (a + b / k), Panjer's recursion. Arguments are float64.
    """
    shape, mean = mean.shape, mean.flatten().clamp(min=1e-30)
    excess = variance.flatten() / mean - 1
    tries = (-mean / excess.clamp(max=-1e-9)).round().maximum(mean.floor() + 1)
    excess = torch.where(excess < -1e-9, -mean / tries, excess.clamp(min=1e-9))
    a = excess / (1 + excess)
    b, mass = mean / (1 + excess) - a, torch.exp(-mean / excess * excess.log1p())
    result, total = torch.zeros_like(mean), mass.clone()
    left = torch.arange(len(mean), device=mean.device)
    for count in range(1, _SUMMED + 1):
        short = (total < probability).nonzero()[:, 0]
        if not len(short):
            return result.view(shape)
        left, a, b = left[short], a[short], b[short]
        mass = mass[short] * (a + b / count)
        result[left], total = count, total[short] + mass
    m, e = mean[left].cpu().numpy(), excess[left].cpu().numpy()
    large = np.where(
        e > 0,
        stats.nbinom.ppf(probability, m / abs(e), 1 / (1 + abs(e))),
        stats.binom.ppf(probability, np.round(m / abs(e)), np.minimum(abs(e), 1)),
    )
    result[left] = torch.from_numpy(large).to(result)
    return result.view(shape)
