"""The temporal prior's parameters."""

import math

import torch
from torch import Tensor, nn

from cassm_torch.inference.temporal import DampedOscillation, Matern, Mixture, TemporalKernel
from cassm_torch.model.settings import MATERN_ORDERS

_TIMESCALE_RATIO = 4.0  # between the components of a mixture, at the start
_ORDERS = {"oscillation": (1.5, 1.5), "slow+fast": (2.5, 0.5)}  # of the first and the others
_FAST_START, _FAST_OFF = -1.5, -6.0  # the log of the fast part's weight beside the slow part's


class TemporalPrior(nn.Module):
    """A kernel with a learned lengthscale, or a learned mixture of several."""

    def __init__(self, name: str, n_timescales: int) -> None:
        super().__init__()
        self.name, n_timescales = name, n_timescales + (name == "slow+fast")
        self.log_lengthscales = nn.Parameter(torch.zeros(n_timescales))
        self.log_weights = nn.Parameter(torch.zeros(n_timescales)) if n_timescales > 1 else None
        self.log_frequency = nn.Parameter(torch.zeros(())) if name == "oscillation" else None

    @property
    def lengthscale(self) -> Tensor:
        """In seconds. Of a mixture, the geometric mean by weight."""
        logs = self.log_lengthscales.double()
        return (logs[0] if self.log_weights is None else logs @ self._weights()).exp()

    def forward(self) -> TemporalKernel:
        first, *others = self.log_lengthscales.double().exp()
        # Only the first component oscillates, so the others can take up a slow drift.
        nu, later = _ORDERS.get(self.name) or (MATERN_ORDERS[self.name],) * 2
        kernel: TemporalKernel = (
            Matern(nu, first)
            if self.log_frequency is None
            else DampedOscillation(self.log_frequency.double().exp(), first)
        )
        if not others:
            return kernel
        return Mixture([kernel, *(Matern(later, other) for other in others)], self._weights())

    @torch.no_grad()
    def initialise(self, lengthscale: float, frequency: float = 1.0, *, fast: bool = True) -> None:
        """Without `fast`, the fast part of "slow+fast" starts all but switched off."""
        order = torch.arange(len(self.log_lengthscales))
        spread = (order - order.double().mean()) * math.log(_TIMESCALE_RATIO)
        if self.name == "slow+fast" and self.log_weights is not None:
            spread = -order * math.log(_TIMESCALE_RATIO)
            self.log_weights.copy_(order * (_FAST_START if fast else _FAST_OFF))
        self.log_lengthscales.copy_(math.log(lengthscale) + spread)
        if self.log_frequency is not None:
            self.log_frequency.fill_(math.log(frequency))

    def _weights(self) -> Tensor:
        assert self.log_weights is not None
        return self.log_weights.double().softmax(0)
