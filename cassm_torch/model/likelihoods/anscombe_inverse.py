"""The Anscombe transform, and its unbiased inverse."""

import math
from functools import lru_cache

import torch
from jaxtyping import Float
from torch import Tensor

_OFFSET = 3 / 8
AT_ZERO = 2 * math.sqrt(_OFFSET)
_TABLE_SPAN, _TABLE_SIZE = 16.0, 1024


def anscombe(counts: Tensor) -> Tensor:
    return (4 * counts).add_(4 * _OFFSET).sqrt_()


def expected_anscombe(
    rate: Float[Tensor, " rate"], weights: Float[Tensor, " lag"]
) -> Float[Tensor, " rate"]:
    """E[anscombe(Σ weight · count)] for independent Poisson counts of one rate.

    It follows from √x = ∫ (1 - exp(-s x)) s^(-3/2) ds / (2 √π) and the counts' Laplace transform.
    """
    step = 0.4
    s = (step * torch.arange(-120, 120, dtype=rate.dtype, device=rate.device)).exp()
    exponent = rate[:, None] * torch.expm1(-s[:, None] * weights).sum(-1) - _OFFSET * s
    return -torch.expm1(exponent) @ s.rsqrt() * (step / math.sqrt(math.pi))


def _interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    right = torch.searchsorted(knots, x).clamp(1, len(knots) - 1)
    share = (x - knots[right - 1]) / (knots[right] - knots[right - 1])
    return torch.lerp(values[right - 1], values[right], share)


class UnbiasedInverse:
    """The rate whose smoothed, transformed counts have a given mean.

    The algebraic inverse, (a / 2)² - 3/8, is too low by up to a quarter of a count. Below the
    transform of zero this one goes on as a straight line, into negative values.
    """

    def __init__(self, weights: Float[Tensor, " lag"]) -> None:
        grid = AT_ZERO + torch.linspace(
            0, _TABLE_SPAN, _TABLE_SIZE, dtype=torch.float64, device=weights.device
        )
        rates = (grid / 2).square() - _OFFSET
        self.table = _interpolate(grid, expected_anscombe(rates, weights.double()), rates)

    def __call__(self, transformed: Tensor) -> Tensor:
        table = self.table.to(transformed)
        position = (transformed - AT_ZERO) * ((_TABLE_SIZE - 1) / _TABLE_SPAN)
        left = position.detach().clamp(0, _TABLE_SIZE - 2).long()
        rate = torch.addcmul(table[left], position - left, table.diff()[left])
        # Past the table the inverse is the algebraic one plus a constant, so the chord's error
        # is the parabola's.
        beyond = (transformed - (AT_ZERO + _TABLE_SPAN)).clamp(min=0)
        return torch.addcmul(rate, beyond, beyond, value=0.25)


@lru_cache(maxsize=8)
def fixed_inverse(weights: tuple[float, ...]) -> UnbiasedInverse:
    return UnbiasedInverse(torch.tensor(weights, dtype=torch.float64, device="cpu"))
