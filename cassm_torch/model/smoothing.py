"""Gaussian smoothing over time, with a fixed or a learned width."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from jaxtyping import Float
from torch import Tensor, nn

from cassm_torch.operators.placement import on_host

_WIDEST_LEARNED = 8.0  # bins
_BLOCK_BINS = 128


def gaussian_weights(width: Tensor, radius: int) -> Float[Tensor, " lag"]:
    """Weights at the lags -radius to radius, which sum to 1. `width` is in bins."""
    lags = torch.arange(-radius, radius + 1, device=width.device)
    return torch.softmax(-0.5 * (lags / width).square(), 0)


def convolve(y: Float[Tensor, "trial time neuron"], weights: Float[Tensor, " lag"]) -> Tensor:
    """A weighted sum of neighbouring bins, as banded matrix products. Zero lies past the edges."""
    radius, steps = len(weights) // 2, torch.arange(y.shape[1], device=y.device)
    padded, pieces = nn.functional.pad(weights, (0, 1)), []
    for start in range(0, len(steps), _BLOCK_BINS):
        near = slice(max(start - radius, 0), start + _BLOCK_BINS + radius)
        lags = steps[near] - steps[start : start + _BLOCK_BINS, None]
        pieces.append(padded[torch.where(lags.abs() <= radius, lags + radius, -1)] @ y[:, near])
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1)


def local_mean(y: Float[Tensor, "trial time k"], observed: Tensor, width: float) -> Tensor:
    """A Gaussian mean of the observed bins nearby, and zero far from any. Gaps hold zeros."""
    weights = gaussian_weights(y.new_full((), width), math.ceil(3 * width))
    return convolve(y, weights) / convolve(observed.to(y.dtype), weights).clamp(min=1e-12)


class GaussianSmoothing(nn.Module):
    """A weighted mean of the observed bins nearby, so gaps and edges don't pull it towards zero.

    Gaps come out as finite values that mean nothing.
    """

    log_width: Tensor

    def __init__(self, width: float | None) -> None:
        """`width` is the standard deviation in bins, or None to learn it."""
        super().__init__()
        self._learning = False
        self.radius = math.ceil(4 * (_WIDEST_LEARNED if width is None else width))
        if width is None:
            self.log_width = nn.Parameter(torch.zeros(()))
        else:
            self.register_buffer("log_width", torch.tensor(math.log(width)))

    @property
    def width(self) -> Tensor:
        """In bins. At the lower limit the neighbours' weights are below 1e-21."""
        return self.log_width.exp().clamp(0.1, self.radius / 4)

    @contextmanager
    def learning(self) -> Iterator[None]:
        """The width joins the graph only in here: the model's loss must not move it."""
        self._learning = True
        try:
            yield
        finally:
            self._learning = False

    def weights(self) -> Float[Tensor, " lag"]:
        return gaussian_weights(self.width if self._learning else self.width.detach(), self.radius)

    def forward(self, y: Float[Tensor, "trial time neuron"]) -> Tensor:
        weights, missing = self.weights().to(y.dtype), y.isnan()
        if on_host(y) and not missing.any():
            return convolve(y, weights).div_(convolve(torch.ones_like(y[:1, :, :1]), weights))
        total = convolve((~missing).to(y.dtype), weights)
        return convolve(y.nan_to_num(0.0), weights) / (total + missing)
