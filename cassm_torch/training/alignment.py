"""Put the modes of several sessions on the same axes."""

import logging
from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from cassm_torch.data.batches import Batches
from cassm_torch.model.shrinkage import RotatedWeights
from cassm_torch.model.state_space import StateSpaceModel

logger = logging.getLogger(__name__)

_RIDGE = 0.01  # of the mean strength of the modes: one that a session barely shows stays near zero


def align(model: StateSpaceModel, reference: Float[Tensor, "mode regressor"] | None) -> None:
    """Rotate the modes so that their mean over time and conditions is nearest to `reference`.

    That is Procrustes' problem. The modes have unit variance, so a rotation leaves their prior.
    """
    own, loadings = model.mean.shared, model.spatial.loadings
    if own is None or reference is None or not isinstance(loadings, RotatedWeights):
        return
    # A weak mode's mean is mostly noise.
    trust = loadings().norm(dim=0).sqrt()[:, None]
    left, _, right = torch.linalg.svd((trust * own * model.mean.energy) @ reference.mT)
    loadings.rotation.copy_(left @ right)
    own.copy_((left @ right).mT @ own)


def align_all(models: Sequence[StateSpaceModel]) -> None:
    """To the first, whose mean of the modes becomes the average of them all."""
    reference = models[0].mean.shared
    if reference is None:
        logger.warning(
            "The sessions have no conditions and no aligned trials, so their latent axes can't be "
            "matched. They share the timescales alone: don't compare latents across sessions."
        )
        return
    for model in models[1:]:
        align(model, reference)
    means = torch.stack([model.mean.shared for model in models if model.mean.shared is not None])
    weights = torch.stack([model.n_observed.max() for model in models])
    reference.copy_(torch.tensordot(weights / weights.sum(), means, 1))


def to_modes(model: StateSpaceModel) -> Float[Tensor, "neuron mode"]:
    """The weights that read the modes off the model's signal, by least squares."""
    assert model.spatial.loadings is not None
    loadings = model.spatial.loadings().double()
    weighted = model.information().double()[:, None] * loadings
    gram = loadings.mT @ weighted
    gram.diagonal().add_(_RIDGE * gram.diagonal().mean() + 1e-12)
    return torch.linalg.solve(gram, weighted, left=False).to(model.n_observed.dtype)


def score_moments(model: StateSpaceModel, batches: Batches, basis: Tensor) -> Float[Tensor, "k k"]:
    """The scatter of the smoothed signal along `basis`."""
    engine, size = model.engine(for_scoring=True), basis.shape[1]
    count, first, second = 0, basis.new_zeros(size).double(), basis.new_zeros(size, size).double()
    for batch in batches():
        for part in model.infer(
            batch.to(model.device), engine, refine=model.blends and not model.sizes.n_modes
        ):
            scores = part.project(basis).flatten(0, 1).double()
            count += len(scores)
            first, second = first + scores.sum(0), second + scores.mT @ scores
    return second - torch.outer(first, first) / count
