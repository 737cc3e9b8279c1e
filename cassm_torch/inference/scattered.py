"""Smoothing through scattered gaps without a Python step a bin, where K = F Fᵀ and S = Λ⁻¹F.

The mean is the exact one, by conjugate gradients. The variance gives each mode the information of
the neurons that each bin has, and leaves out how the gaps couple the modes. With ten neurons a
mode and 5% missing, that moves a variance by 2% on average.
"""

import torch
from torch import Tensor

from cassm_torch import shards
from cassm_torch.inference.beliefs import Belief
from cassm_torch.inference.counts.covariance import covariance_at
from cassm_torch.inference.counts.modes import PoissonModes
from cassm_torch.inference.counts.separate import SeparateBelief
from cassm_torch.inference.engines import Engines
from cassm_torch.inference.gaps import TrialGroup
from cassm_torch.inference.lazy_data import Data, to_tensor
from cassm_torch.inference.separable import LinearMean

_MOST_ITERATIONS = 200


class ScatteredEngines(Engines):
    """For diagonal noise. All else is served as `Engines` serves it."""

    def infer(self, y: Data, group: TrialGroup, mean: LinearMean, *, smooth: bool) -> Belief:
        if group.scattered is None or not smooth:
            return super().infer(y, group, mean, smooth=smooth)
        model, y = self.model, to_tensor(y)
        weights = group.observed(y) / model.noise_at(0).variance
        factor, typical = model.spatial.factor, weights.mean((0, 1))  # type: ignore[union-attr]
        rotation = torch.linalg.eigh(
            shards.total(factor.mT @ (typical[:, None] * factor)).double()
        )[1]
        loadings, none = factor @ rotation.to(y.dtype), torch.zeros_like(typical)
        patterns = y.new_zeros(0, loadings.shape[1], 0)
        modes = PoissonModes(loadings, none, typical, model.temporal, model.bin_size, patterns)
        covariance = covariance_at(modes, shards.total(weights @ loadings.square()), mean)

        def dot(first: Tensor, second: Tensor) -> Tensor:
            return (first * second).sum((1, 2), keepdim=True)

        gradient = shards.total(((y - mean.expand()) * weights) @ loadings).double()
        z = direction = by_prior = torch.zeros_like(gradient)  # by_prior is prior⁻¹ direction
        norm, enough = z.new_full((len(y), 1, 1), torch.inf), None
        for _ in range(_MOST_ITERATIONS):
            step = covariance.times(gradient)
            norm, before = dot(step, gradient), norm
            enough = norm * (30 * torch.finfo(y.dtype).eps) ** 1.5 if enough is None else enough
            if (norm <= enough).all():
                break
            keep = norm / before.clamp(min=1e-300)
            direction = step + keep * direction
            by_prior = gradient - covariance.precision * step + keep * by_prior
            change = (direction.to(y.dtype) @ loadings.mT).mul_(weights)
            bend = by_prior + shards.total(change @ loadings)
            size = (norm > enough) * norm / dot(direction, bend).clamp(min=1e-300)
            z, gradient = z + size * direction, gradient - size * bend
        parts = z, covariance.variance, covariance.spread, covariance.precision
        return SeparateBelief._make([*(part.to(y.dtype) for part in parts), loadings, none])
