"""The closed form: with one policy and noise for a whole trial, CASSM splits into scalar filters.

The data touch the state only through the m signals Sᵀf. Rotating them so that both their prior
and their noise are diagonal leaves m independent modes. Nothing is truncated, and nothing of the
size of the data is made. Where modes tie in signal-to-noise ratio, the gradient leaves out the
rotations among them: it is finite there, but only the general engine's is exact.
"""

import math
from functools import cached_property

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from cassm_torch import shards
from cassm_torch.inference.beliefs import ModeBelief
from cassm_torch.inference.closed_form.chunk import ModeState
from cassm_torch.inference.closed_form.scalar import ModeMoments, ScalarFilters
from cassm_torch.inference.gaps import TrialGroup
from cassm_torch.inference.lazy_data import Data, LazyData, to_tensor
from cassm_torch.inference.noise import DiagonalPrecision
from cassm_torch.inference.separable import LinearMean, SeparableModel
from cassm_torch.inference.whitening import whitening
from cassm_torch.operators.spectral import stable_eigh


class ClosedForm:
    """The modes of a model and a policy, for one set of observed neurons.

    Data have zeros in their gaps. Results describe the signal less `mean`.
    """

    def __init__(
        self,
        model: SeparableModel,
        policy: Float[Tensor, "neuron action"],
        neurons: Bool[Tensor, " neuron"] | None = None,
    ) -> None:
        self.model, self.neurons = model, neurons
        self.actions = policy if neurons is None else policy * neurons[:, None]
        cross = model.spatial @ self.actions  # K S
        actions = self.actions.double()
        noise_gram = shards.total(actions.mT @ model.noise_at(0).double().apply(actions))
        basis = whitening(noise_gram, dtype=policy.dtype)
        signal_gram = basis.mT @ shards.total(actions.mT @ cross.double()) @ basis
        # Ties are judged in the dtype of K S, or the gradient would divide by its rounding error.
        snr, rotation = stable_eigh(((signal_gram + signal_gram.mT) / 2).to(cross.dtype))
        self.filters = ScalarFilters(snr.double().clamp(min=0), model.temporal, model.bin_size)
        self.rotation = basis @ rotation.double()  # U
        self.loadings = cross @ self.rotation.to(cross.dtype)  # K S U, which is Φ √d

    def loss(self, y: Data, group: TrialGroup, mean: LinearMean) -> Float[Tensor, " trial"]:
        """The negative evidence bound of each trial, in nats and in float64."""
        precision = self.model.noise_at(0).precision(self.neurons)
        loadings = torch.cat([self.loadings, mean.coefficients], -1)
        weighted = precision.apply(loadings)
        if isinstance(y, LazyData) and isinstance(precision, DiagonalPrecision):
            projected, overlap, squares = y.products(self.actions, weighted)
            energy = (squares * precision.weights).sum(-1).double()
        else:
            y = to_tensor(y)
            projected, overlap, energy = y @ self.actions, y @ weighted, precision.energy(y)
        # Padding can't change what came before it, so such trials share their covariances.
        observed = None if group.only_padded else group.bins
        moments, divergence = self.filters.loss_terms(self._to_modes(projected, mean), observed)

        features = torch.cat([moments.weights.to(weighted.dtype), mean.design], -1)
        gram, overlap, energy = map(shards.total, (loadings.mT @ weighted, overlap, energy))
        n_seen = y.shape[-1] if self.neurons is None else self.neurons.sum().double()
        # (y − H m)ᵀ Λ⁻¹ (y − H m), less yᵀ Λ⁻¹ y, which is `energy`
        misfit = (torch.sub(features @ gram, overlap, alpha=2) * features).sum(-1).double()
        removed = moments.explained @ gram.diagonal()[: self.actions.shape[1]].double()
        spread = shards.total(precision.trace(self.model.spatial)) - removed  # tr(Λ⁻¹ H P Hᵀ)
        normaliser = shards.total(precision.noise_logdet + n_seen * math.log(2 * math.pi))
        per_bin = misfit + spread + normaliser + divergence
        if group.bins is not None:
            per_bin = per_bin * group.bins
        return (per_bin.sum(-1) + energy) / 2

    def filter(self, y: Data, group: TrialGroup, mean: LinearMean) -> ModeBelief:
        return self.infer_projected(y @ self.actions, group.bins, mean, smooth=False)

    def advance(
        self, y: Data, observed: Tensor | None, mean: LinearMean, state: ModeState | None
    ) -> tuple[ModeBelief, ModeState]:
        """Filter further bins, from where an earlier call ended."""
        moments, state = self.filters.filter(
            self._to_modes(y @ self.actions, mean), observed, state
        )
        return self._belief(moments), state

    def smooth(self, y: Data, group: TrialGroup, mean: LinearMean) -> ModeBelief:
        return self.infer_projected(y @ self.actions, group.bins, mean, smooth=True)

    def infer_projected(
        self,
        projected: Float[Tensor, "trial time action"],
        observed: Bool[Tensor, "trial time"] | None,
        mean: LinearMean,
        *,
        smooth: bool,
    ) -> ModeBelief:
        """Filter or smooth from `y @ self.actions`, which may have been computed in pieces."""
        modes, filters = self._to_modes(projected, mean), self.filters
        return self._belief(
            filters.smooth(modes, observed) if smooth else filters.filter(modes, observed)[0]
        )

    @cached_property
    def _prior_variance(self) -> Float[Tensor, " neuron"]:
        return self.model.spatial.diagonal()

    def _to_modes(self, projected: Tensor, mean: LinearMean) -> Float[Tensor, "trial time mode"]:
        expected = mean.design @ (mean.coefficients.mT @ self.actions)
        return shards.total(projected - expected).double() @ self.rotation

    def _belief(self, moments: ModeMoments) -> ModeBelief:
        weights = moments.weights.to(self.loadings.dtype)
        return ModeBelief(weights, moments.explained, self.loadings, self._prior_variance)
