"""The last step of a fit: set what the loss can't."""

from collections.abc import Sequence

import torch
from torch import Tensor

from cassm_torch import shards
from cassm_torch.data.datamodules import RecordingDataModule
from cassm_torch.model.state_space import StateSpaceModel
from cassm_torch.operators.precision import full_precision
from cassm_torch.training.alignment import score_moments, to_modes


@torch.no_grad()
@full_precision
def calibrate(model: StateSpaceModel, data: RecordingDataModule) -> None:
    """The error bars, and whatever else the residuals show."""
    model.calibrate(data.train_batches, data.validation_batches, data.train.locations)
    if data.spares_validation:
        model.absorb(data.train_batches, data.validation_batches)


@torch.no_grad()
@full_precision
def set_own_axes(model: StateSpaceModel, data: RecordingDataModule) -> None:
    """Fix the axes of `Posterior.latents`: the principal axes of the smoothed training signal."""
    basis = shards.orthonormal(model.engine(for_scoring=True).directions())
    axes = torch.linalg.eigh(score_moments(model, data.train_batches, basis))[1].flip(-1)
    basis = basis @ axes[:, : model.n_actions].to(basis.dtype)
    model.latent_basis.copy_(basis * torch.where(shards.total(basis.sum(0)) < 0, -1.0, 1.0))


@torch.no_grad()
@full_precision
def shared_axes(models: Sequence[StateSpaceModel], data: Sequence[RecordingDataModule]) -> Tensor:
    """From the modes to the principal axes of the signal of all sessions, scaled to one of them."""
    pairs = zip(models, data, strict=True)
    scatter = sum(score_moments(model, own.train_batches, to_modes(model)) for model, own in pairs)
    loadings = torch.cat([m.spatial.loadings() for m in models if m.spatial.loadings is not None])
    root = torch.linalg.qr(loadings.double()).R / len(models) ** 0.5
    axes = root.mT @ torch.linalg.eigh(root @ scatter @ root.mT)[1].flip(-1)
    return torch.nn.functional.pad(axes, (0, len(axes) - axes.shape[1])).to(loadings)


@torch.no_grad()
@full_precision
def set_shared_axes(model: StateSpaceModel, axes: Tensor) -> None:
    model.latent_basis.copy_(to_modes(model) @ model.latent_axes.copy_(axes))
