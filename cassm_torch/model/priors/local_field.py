"""Activity that nearby neurons share, and that is too fine for the modes to carry.

A few global projections can't follow thousands of small, local events. So what they leave of the
data is modelled as a field that is smooth in space and white in time, plus noise. Each neuron is
conditioned on its nearest neighbours only, which keeps the cost linear in neurons.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from torch import Tensor, nn

from cassm_torch.inference.beliefs import Belief, Index, Moments
from cassm_torch.inference.gaps import TrialGroup
from cassm_torch.model.priors.spatial import spatial_kernel

_NEIGHBOURS = 16  # counting the neuron itself; chosen on the zebrafish voxels
_FIT_NEURONS = 1000  # ample for a few kernel parameters
_SOLVE_NEURONS = 2**14
_LARGEST_SHARE = 0.995
_WORTHWHILE = 0.03  # the share of the residual variance that neighbours must explain


class LocalBelief(NamedTuple):
    """The modes' belief, plus the field's."""

    modes: Belief
    mean: Float[Tensor, "trial time neuron"]
    variance: Float[Tensor, "trial time neuron"]

    def moments(self, trials: Index, bins: Index, neurons: Index) -> Moments:
        mean, variance = self.modes.moments(trials, bins, neurons)
        own = (part[..., neurons][trials][:, bins] for part in (self.mean, self.variance))
        return Moments(mean + next(own), variance + next(own))

    def project(self, basis: Float[Tensor, "neuron k"]) -> Float[Tensor, "trial time k"]:
        return self.modes.project(basis)


class LocalField(nn.Module):
    """Works on residuals of unit variance, of which the field is a learned `share`."""

    coordinates: Float[Tensor, "neuron dimension"]
    neighbours: Int[Tensor, "neuron neighbour"]  # each neuron itself comes first

    def __init__(self, n_neurons: int, n_dimensions: int, family: str) -> None:
        super().__init__()
        self.kernel = spatial_kernel(family, n_dimensions)
        self.logit_share = nn.Parameter(torch.zeros(()))
        self.register_buffer("coordinates", torch.zeros(n_neurons, n_dimensions))
        size = min(_NEIGHBOURS, n_neurons)
        self.register_buffer("neighbours", torch.zeros(n_neurons, size, dtype=torch.int32))

    @property
    def share(self) -> Tensor:
        return _LARGEST_SHARE * self.logit_share.sigmoid()

    def place(self, locations: Float[Tensor, "neuron dimension"]) -> Int[Tensor, " centre"]:
        """Find the neighbours. Returns the neurons whose neighbourhoods `fit` wants to see."""
        n_neurons, size = self.neighbours.shape
        distance, found = map(
            torch.from_numpy, KDTree(locations).query(locations, size, workers=-1)
        )
        itself = torch.arange(n_neurons)[:, None]
        # Among neurons at one spot, the tree may list another first, or leave this one out.
        others = found.gather(1, (found == itself).long().argsort(dim=1, stable=True))[:, :-1]
        self.neighbours.copy_(torch.cat([itself, others], 1))
        radius = distance[:, -1].median()
        self.coordinates.copy_((locations - locations.mean(0)) / (radius if radius > 0 else 1))
        return torch.linspace(0, n_neurons - 1, min(n_neurons, _FIT_NEURONS)).long()

    def fit(self, centres: Tensor, covariance: Float[Tensor, "centre neighbour neighbour"]) -> bool:
        """Learn to predict each centre from its neighbours. Returns whether that is worthwhile."""
        observed = covariance.diagonal(dim1=1, dim2=2) > 0
        usable = observed[:, 0]
        if not usable.any():
            return False
        centres, covariance, observed = centres[usable], covariance[usable], observed[usable]
        observed[:, 0] = False

        def errors() -> tuple[Tensor, Tensor]:
            weights, variance = self._weights(centres, observed)
            contrast = torch.cat([-torch.ones_like(weights[:, :1]), weights[:, 1:]], 1)
            found = (contrast[:, None] @ covariance @ contrast[..., None]).flatten()
            return found, variance + 1 - self.share

        optimizer = torch.optim.Adam(self.parameters(), lr=0.15)
        with torch.enable_grad():
            for _ in range(60):
                found, expected = errors()
                optimizer.zero_grad()
                (found / expected + expected.log()).mean().backward()
                optimizer.step()
        self.zero_grad()
        self.requires_grad_(False)
        return bool(errors()[0].sum() < (1 - _WORTHWHILE) * covariance[:, 0, 0].sum())

    def condition(
        self,
        residual: Float[Tensor, "trial time neuron"],
        group: TrialGroup,
        *,
        itself: bool = True,
    ) -> Moments:
        """The field's moments, given residuals that are zero in their gaps.

        Without `itself`, a neuron's own residual doesn't count for it.
        """
        if group.scattered is not None:
            rows = zip(residual.flatten(0, 1), group.scattered.flatten(0, 1), strict=True)
            parts = [self._given(row[None, None], seen, itself) for row, seen in rows]
            return Moments(
                *(torch.cat(part).view_as(residual) for part in zip(*parts, strict=True))
            )
        everyone = residual.new_ones(residual.shape[2], dtype=torch.bool)
        mean, variance = self._given(
            residual, everyone if group.neurons is None else group.neurons, itself
        )
        if group.bins is not None:
            variance = torch.where(group.bins[..., None], variance, self.share)
        return Moments(mean, variance)

    def _given(self, residual: Tensor, observed: Bool[Tensor, " neuron"], itself: bool) -> Moments:
        by_neuron = residual.flatten(0, 1).mT.contiguous()
        mean, variance = torch.empty_like(by_neuron), residual.new_empty(len(observed))
        for centres in torch.arange(len(observed), device=observed.device).split(_SOLVE_NEURONS):
            near = self.neighbours[centres]
            usable = observed[near]
            usable[:, 0] &= itself
            weights, variance[centres] = self._weights(centres, usable)
            mean[centres] = nn.functional.embedding_bag(
                near, by_neuron, mode="sum", per_sample_weights=weights
            )
        return Moments(mean.mT.reshape(residual.shape), variance[None, None])

    def _weights(
        self, centres: Tensor, observed: Bool[Tensor, "centre neighbour"]
    ) -> tuple[Float[Tensor, "centre neighbour"], Float[Tensor, " centre"]]:
        """Kriging weights for the field at each centre, and the variance that they leave."""
        points = self.coordinates[self.neighbours[centres]]
        points = points - points[:, :1]
        field = (self.share * self.kernel.forward(points, points)).double()
        system = field * (observed[:, None] & observed[..., None])
        system = system + torch.diag_embed((1 - self.share * observed).double())
        cross = field[:, 0] * observed
        weights = torch.linalg.solve(system, cross)
        variance = (self.share - (weights * cross).sum(1)).clamp(min=0)
        return weights.to(points.dtype), variance.to(points.dtype)
