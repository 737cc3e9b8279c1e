"""(K⁻¹ + J)⁻¹ for each mode, where K is the temporal prior and J is diagonal.

Time is cut into chunks. Given the state x at its first bin, a chunk is independent of the earlier
ones, so all chunks are conditioned on their sites at once. What is left is a short Markov chain of
the states at the edges. Arrays are (chunk, trial, mode, row, column), in float64.
"""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from cassm_torch.inference.closed_form.chunk import prior_lags
from cassm_torch.inference.temporal import TemporalKernel

_CHUNK_BINS = 25  # balances the chunks' square matrices against a Python step for each edge
_BLOCK_VALUES = 2**18  # of those matrices are factored at a time


class SiteSmoother:
    def __init__(
        self,
        precision: Float[Tensor, "#trial #time mode"],
        n_bins: int,
        temporal: TemporalKernel,
        bin_size: float,
    ) -> None:
        self._n_bins, self._n_chunks = n_bins, math.ceil(n_bins / _CHUNK_BINS)
        self._size = size = math.ceil(n_bins / self._n_chunks)
        prior = temporal.stationary(precision.device)
        covariance, readout, onward, across = prior_lags(temporal, bin_size, size, prior.device)
        # Given x, the covariance of the chunk's bins and the next x, and how both follow x.
        follow, order = torch.cat([readout, across]), len(prior)
        joint = torch.cat([torch.cat([covariance, onward], 1), torch.cat([onward.mT, prior], 1)])
        table = torch.cat([joint - follow @ prior @ follow.mT, follow], 1)
        table = torch.cat([table, torch.nn.functional.pad(follow.mT, (0, order))])

        sites = self._in_chunks(precision.expand(-1, n_bins, -1))
        # With constant sites, all chunks but the last are alike.
        self._alike = precision.shape[1] == 1 and self._n_chunks > 2
        table = _conditioned(table, sites[-2:] if self._alike else sites)
        self._responses = table[..., :size]
        edges = self._each(table[..., size:])
        self._to_next, self._to_own = edges[..., :size, :].split(order, -1)
        self._noise, self._carry = edges[..., size:-order, :].split(order, -1)
        self._chain(prior, -edges[..., -order:, order:])

    def _chain(self, prior: Tensor, information: Tensor) -> None:
        """Hear the later chunks: `_heard` is their precision about each chunk's next state."""
        identity = torch.eye(len(prior), dtype=prior.dtype, device=prior.device)
        later, damping, heard = torch.zeros_like(information[0]), [], []
        for own, noise, carry in zip(
            *(part.unbind()[::-1] for part in (information, self._noise, self._carry)), strict=True
        ):
            damping.append(torch.linalg.inv_ex(identity + later @ noise).inverse)
            heard.append(damping[-1] @ later)
            later = own + carry.mT @ heard[-1] @ carry
        self._damping, self._heard = torch.stack(damping[::-1]), torch.stack(heard[::-1])
        self._first = torch.linalg.inv_ex(identity + prior @ later).inverse @ prior
        self._transition = self._damping.mT @ self._carry

    def variance(self) -> Float[Tensor, "#trial time mode"]:
        states, noises = [self._first], self._noise @ self._damping
        for transition, noise in zip(self._transition[:-1], noises[:-1], strict=True):
            states.append(transition @ states[-1] @ transition.mT + noise)
        heard = self._to_next @ self._heard
        follow = self._to_own - heard @ self._carry
        change = (
            (follow @ torch.stack(states)).mul_(follow).addcmul_(heard, self._to_next, value=-1)
        )
        own = self._each(self._responses.diagonal(0, -2, -1))
        return self._in_trials((own + change.sum(-1))[..., None]).clamp(min=0)

    def times(self, vector: Float[Tensor, "trial time mode"]) -> Float[Tensor, "trial time mode"]:
        """It also takes several copies of the trials, laid end to end."""
        data, order = self._in_chunks(vector, self._first.shape[0]), self._first.shape[-1]
        if self._alike:
            usual = torch.einsum("pmij,cpmjk->cpmik", self._responses[0], data[:-1])
            response = torch.cat([usual, self._responses[1:] @ data[-1:]])
        else:
            response = self._responses @ data
        own, shift, pull = response.split([self._size, order, order], -2)
        pull = pull - self._carry.mT @ (self._heard @ shift)
        pulls = _recursion(self._transition.mT, pull, torch.zeros_like(pull[0]), backwards=True)
        surprise = self._damping @ pulls[1:] - self._heard @ shift
        drive = shift + self._noise @ surprise
        states = _recursion(self._transition, drive, self._first @ pulls[0], backwards=False)[:-1]
        surprise = surprise - self._heard @ (self._carry @ states)
        return self._in_trials(own + self._to_own @ states + self._to_next @ surprise)

    def _each(self, values: Tensor) -> Tensor:
        if not self._alike:
            return values
        return torch.cat([values[:1].expand(self._n_chunks - 1, *values.shape[1:]), values[1:]])

    def _in_chunks(self, values: Tensor, n_trials: int | None = None) -> Tensor:
        padding = self._n_chunks * self._size - self._n_bins
        values = torch.nn.functional.pad(values.double(), (0, 0, 0, padding))
        shape = -1, n_trials or len(values), self._n_chunks, self._size, values.shape[-1]
        return values.reshape(shape).permute(2, 1, 4, 3, 0)

    def _in_trials(self, values: Tensor) -> Tensor:
        return values.permute(4, 1, 0, 3, 2).flatten(2, 3).flatten(0, 1)[:, : self._n_bins]


def _conditioned(table: Tensor, sites: Float[Tensor, "*batch time 1"]) -> Tensor:
    """The Schur complement of `table`, given sites on its first rows."""
    size, roots = sites.shape[-2], sites.flatten(0, -3).sqrt()
    result = table.new_empty(len(roots), *table.shape)
    step = _BLOCK_VALUES // table.numel() if table.is_cpu else len(roots)
    for root, out in zip(roots.split(step), result.split(step), strict=True):
        seen = root * table[:size]
        system = seen[..., :size] * root.mT
        system.diagonal(0, -2, -1).add_(1)
        seen = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(system).L, seen, upper=False)
        torch.baddbmm(table, seen.mT, seen, alpha=-1, out=out)
    return result.unflatten(0, sites.shape[:-2])


def _recursion(matrices: Tensor, drives: Tensor, start: Tensor, *, backwards: bool) -> Tensor:
    """x ← matrix x + drive, with x at every edge, in the order of time."""
    steps = list(zip(matrices.flatten(1, 2), drives.flatten(1, 2), strict=True))
    states = [start.flatten(0, 1)]
    for matrix, drive in reversed(steps) if backwards else steps:
        states.append(torch.baddbmm(drive, matrix, states[-1]))
    return torch.stack(states[::-1] if backwards else states).unflatten(1, start.shape[:2])
