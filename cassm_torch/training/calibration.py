"""The last step of a fit: set what the loss can't."""

import torch

from cassm_torch.data.batches import Batches
from cassm_torch.data.datamodules import RecordingDataModule
from cassm_torch.model.state_space import StateSpaceModel
from cassm_torch.operators.precision import full_precision


@torch.no_grad()
@full_precision
def calibrate(model: StateSpaceModel, data: RecordingDataModule) -> None:
    model.calibrate(data.train_batches, data.validation_batches, data.train.locations)
    if data.holds_out_validation and not data.scored_on_validation:
        model.absorb(data.train_batches, data.validation_batches)
    _order_latents(model, data.train_batches)


def _order_latents(model: StateSpaceModel, batches: Batches) -> None:
    """Fix the axes of `Posterior.latents`: the principal axes of the smoothed training signal."""
    engine = model.engine(for_scoring=True)
    basis = torch.linalg.qr(engine.directions()).Q
    size = basis.shape[1]
    count, first, second = 0, basis.new_zeros(size).double(), basis.new_zeros(size, size).double()
    for batch in batches():
        batch = batch.to(model.device)
        for part in model.infer(batch, engine, refine=model.blends):
            scores = part.project(basis).flatten(0, 1).double()
            count += len(scores)
            first, second = first + scores.sum(0), second + scores.mT @ scores
    axes = torch.linalg.eigh(second - torch.outer(first, first) / count)[1].flip(-1)
    basis = basis @ axes[:, : model.n_actions].to(basis.dtype)
    model.latent_basis.copy_(basis * torch.where(basis.sum(0) < 0, -1.0, 1.0))
