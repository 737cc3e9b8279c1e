"""The prior mean of the signal (the paper's b_k): a constant, time in the trial, known inputs."""

from collections.abc import Iterable

import torch
from jaxtyping import Float
from torch import Tensor, nn

from cassm_torch import shards
from cassm_torch.data.batches import Batch
from cassm_torch.inference.separable import LinearMean
from cassm_torch.model.design import time_functions
from cassm_torch.model.settings import Sizes
from cassm_torch.model.shrinkage import ShrunkWeights
from cassm_torch.operators.placement import constant

# The prior standard deviation of the mean of a mode, for each regressor. Modes have unit variance.
_SHARED_SCALE = 0.25
_BINS_A_DRAW = 8.0  # about how many bins of a mode are worth one independent draw


class PriorMean(nn.Module):
    """A regression with a constant first, whose other coefficients are shrunk by learned amounts.

    Where the spatial prior has loadings, the modes get a mean as well. It costs a few parameters
    for the whole population, and leaves to each neuron only what the modes can't express.
    """

    energy: Float[Tensor, " regressor"]  # each regressor's mean square in the training data
    input_centre: Float[Tensor, " input"]
    input_scale: Float[Tensor, " input"]

    def __init__(self, sizes: Sizes, n_loadings: int) -> None:
        super().__init__()
        self.sizes = sizes
        by_condition = len(sizes.conditions) * (1 + sizes.n_time_functions)
        count = sizes.n_time_functions + by_condition + sizes.n_inputs
        self.offset = nn.Parameter(torch.zeros(sizes.n_neurons))
        self.own = ShrunkWeights(sizes.n_neurons, count) if count else None
        self.shared = nn.Parameter(torch.zeros(n_loadings, count)) if count * n_loadings else None
        # Sessions learn to shrink each regressor, or each would inherit the others' noise.
        self.logit_scale = nn.Parameter(torch.ones(count)) if sizes.n_modes and count else None
        self.register_buffer("energy", torch.ones(count))
        self.register_buffer("input_centre", torch.zeros(sizes.n_inputs))
        self.register_buffer("input_scale", torch.ones(sizes.n_inputs))

    def design(self, batch: Batch) -> Float[Tensor, "trial time regressor"]:
        sizes = self.sizes
        design = self.offset.new_ones(*batch.y.shape[:2], 1)
        if sizes.n_time_functions:
            functions = time_functions(batch.bins(), sizes.n_time_functions, sizes.trained_bins)
            design = torch.cat([design, functions.to(design.dtype).expand(len(design), -1, -1)], -1)
        if sizes.conditions:
            assert batch.conditions is not None
            matches = [[name == known for known in sizes.conditions] for name in batch.conditions]
            which = constant(matches, design.dtype, design.device)
            design = torch.cat(
                [design, (which[:, None, :, None] * design[:, :, None]).flatten(2)], -1
            )
        if sizes.n_inputs:
            assert batch.inputs is not None
            inputs = ((batch.inputs - self.input_centre) / self.input_scale).nan_to_num(0.0)
            design = torch.cat([design, inputs.to(design.dtype)], -1)
        return design

    def forward(self, batch: Batch, loadings: Float[Tensor, "neuron mode"] | None) -> LinearMean:
        coefficients = self.offset[:, None]
        if self.own is not None:
            varying = self.own()
            if self.shared is not None and loadings is not None:
                varying = torch.addmm(varying, loadings, self.of_modes(), alpha=_SHARED_SCALE)
            coefficients = torch.cat([coefficients, varying], -1)
        return LinearMean(self.design(batch), coefficients, aligned=batch.first_bins is None)

    def of_modes(self) -> Float[Tensor, "mode regressor"]:
        """In units of the usual prior's scale."""
        assert self.shared is not None
        return self.shared if self.logit_scale is None else self.shared * self.logit_scale.sigmoid()

    def course(self, design: Tensor) -> Float[Tensor, "trial time mode"]:
        """The mean of the modes."""
        return _SHARED_SCALE * design[..., 1:] @ self.of_modes().mT

    def penalty(
        self, information: Float[Tensor, " neuron"], n_bins: Tensor, n_sharing: int
    ) -> Tensor:
        total = information.new_zeros(())
        if self.own is not None:
            total = total + self.own.divergence(information[:, None] * self.energy)
        if self.shared is None:
            return total
        prior = self.shared.square().sum()
        if self.logit_scale is not None:
            information = n_sharing * n_bins * self.energy / _BINS_A_DRAW
            variance = (_SHARED_SCALE * self.logit_scale.sigmoid()).square()
            prior = prior + len(self.shared) * torch.log1p(information * variance).sum()
        return total + prior / (2 * n_sharing)

    def uncertainty(
        self, information: Float[Tensor, " neuron"]
    ) -> Float[Tensor, "neuron regressor"]:
        """The posterior variance of each coefficient."""
        constant = information.reciprocal()[:, None]
        if self.own is None:
            return constant
        return torch.cat([constant, self.own.variance(information[:, None] * self.energy)], -1)

    @torch.no_grad()
    def initialise(
        self,
        batches: Iterable[tuple[Batch, Tensor]],
        n_observed: Float[Tensor, " neuron"],
        units: Float[Tensor, " neuron"],
        loadings: Float[Tensor, "neuron mode"],
        limit: float,
    ) -> None:
        """Regress the standardised data, given beside each batch, on the design.

        `loadings` are in the units of those data, and `units` converts them to the signal's. No
        neuron's own coefficient starts beyond `limit`.
        """
        if self.own is None:
            return
        gram, cross, power, count = torch.zeros(()), torch.zeros(()), torch.zeros(()), 0
        for batch, signal in batches:
            design = self.design(batch)[..., 1:] * batch.observed_bins()[..., None]
            design = design.flatten(0, 1)
            gram, cross = gram + design.mT @ design, cross + signal.flatten(0, 1).mT @ design
            power = power + signal.square().sum((0, 1))
            count += int(batch.observed_bins().sum())
        self.energy.copy_(gram.diagonal() / count)
        ridge = torch.diag(0.1 * gram.diagonal() + 1)
        fitted = torch.linalg.solve(gram + ridge, cross, left=False)
        information = count * self.energy + 1
        if self.shared is not None:
            inner = shards.total(loadings.mT @ loadings) + 1e-4 * torch.eye(loadings.shape[1])
            shared = torch.linalg.solve(inner, shards.total(loadings.mT @ fitted))
            fitted = fitted - loadings @ shared
            if self.logit_scale is None:
                kept = _beyond_noise(shared.square().mean(0), _BINS_A_DRAW / information)
            else:
                # Training shrinks it. Started small, it would lose the conditions to the patterns.
                kept = self.logit_scale.sigmoid().reciprocal()
            self.shared.copy_(shared * kept / _SHARED_SCALE)
        noise = shards.mean(power / n_observed.clamp(min=1)) / information
        own = fitted * _beyond_noise(shards.mean(fitted.square()), noise) * units[:, None]
        # One spike of a rare unit in a rare condition must not start as a huge log rate.
        self.own.initialise(own.clamp(-limit, limit))


def _beyond_noise(power: Tensor, noise: Float[Tensor, " regressor"]) -> Tensor:
    """The share to keep of estimates of this mean square, by the positive-part James-Stein rule."""
    return (1 - noise / power.clamp(min=1e-30)).clamp(min=0.1)
