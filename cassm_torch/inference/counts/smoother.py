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
        to_next, to_own = self._each(table[..., :size, size:]).split(order, -1)
        noise, carry = self._each(table[..., size:-order, size:]).split(order, -1)
        information = -self._each(table[..., -order:, -order:])
        self._first, damping, heard = _hear_later_chunks(prior, information, noise, carry)
        self._transition, self._noise = damping.mT @ carry, noise @ damping
        self._backwards = _Recursion(self._transition.mT.flip(0))
        self._forwards = _Recursion(self._transition.roll(1, 0))  # the first step starts from zero

        # A chunk's data shift the next state and pull on its own. These maps take those two, and
        # the pull λ of all later chunks on the next state.
        identity = torch.eye(order, dtype=prior.dtype, device=prior.device).expand_as(noise)
        self._to_pull = torch.cat([-carry.mT @ heard, identity], -1)  # of (shift, pull)
        self._to_drive = torch.cat([damping.mT, self._noise], -1)  # of (shift, λ)
        self._to_bins = to_next @ torch.cat([-heard, damping, -heard @ carry], -1)  # and x
        self._to_bins[..., -order:] += to_own
        own = self._each(self._responses.diagonal(0, -2, -1))
        self._own_variance = (self._to_bins[..., :order] * to_next).sum(-1).add_(own)

    def variance(self) -> Float[Tensor, "#trial time mode"]:
        states = [self._first]
        for transition, noise in zip(self._transition[:-1], self._noise[:-1], strict=True):
            states.append(transition @ states[-1] @ transition.mT + noise)
        follow = self._to_bins[..., -self._first.shape[-1] :]
        variance = (follow @ torch.stack(states)).mul_(follow).sum(-1).add_(self._own_variance)
        return self._in_trials(variance[..., None]).clamp(min=0)

    def times(self, vector: Float[Tensor, "trial time mode"]) -> Float[Tensor, "trial time mode"]:
        """It also takes several copies of the trials, laid end to end."""
        data, order = self._in_chunks(vector, self._first.shape[0]), self._first.shape[-1]
        if self._alike:
            usual = torch.einsum("pmij,cpmjk->cpmik", self._responses[0], data[:-1])
            response = torch.cat([usual, _apply(self._responses[1:], data[-1:])])
        else:
            response = _apply(self._responses, data)
        own, edges = response.split([self._size, 2 * order], -2)
        pulls = self._backwards(_apply(self._to_pull, edges).flip(0)).flip(0)
        later = torch.cat([pulls[1:], torch.zeros_like(pulls[:1])])
        known = torch.cat([edges[..., :order, :], later], -2)
        states = self._forwards(
            torch.cat([self._first @ pulls[:1], _apply(self._to_drive, known)[:-1]])
        )
        return self._in_trials(own + _apply(self._to_bins, torch.cat([known, states], -2)))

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


def _hear_later_chunks(
    prior: Tensor, information: Tensor, noises: Tensor, carries: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The first state's covariance, and each chunk's (I + S noise)⁻¹ and (I + S noise)⁻¹ S.

    S is the precision of the later chunks about the next state.
    """
    identity = torch.eye(len(prior), dtype=prior.dtype, device=prior.device)
    later, damping, heard = torch.zeros_like(information[0]), [], []
    for own, noise, carry in reversed(list(zip(information, noises, carries, strict=True))):
        damping.append(torch.linalg.inv_ex(identity + later @ noise).inverse)
        heard.append(damping[-1] @ later)
        later = own + carry.mT @ heard[-1] @ carry
    first = torch.linalg.inv_ex(identity + prior @ later).inverse @ prior
    return first, torch.stack(damping[::-1]), torch.stack(heard[::-1])


def _apply(matrices: Tensor, columns: Tensor) -> Tensor:
    return (columns.mT.contiguous() @ matrices.mT).mT  # many times quicker for a single column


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


class _Recursion:
    """x ← matrix x + drive from x = 0. Steps are joined in pairs, so its depth is logarithmic."""

    def __init__(self, matrices: Tensor) -> None:
        self._odd, self._even = matrices[1::2].contiguous(), matrices[2::2].contiguous()
        self._pairs = _Recursion(self._odd @ matrices[:-1:2]) if len(matrices) > 1 else None

    def __call__(self, drives: Tensor) -> Tensor:
        """x after each step."""
        if self._pairs is None:
            return drives
        states = drives.clone()
        states[1::2] = odd = self._pairs(drives[1::2] + _apply(self._odd, drives[:-1:2]))
        states[2::2] += _apply(self._even, odd[: len(self._even)])
        return states
