"""The one Lightning module, through which both the estimator and the command line train."""

import math
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from cassm_torch.data.batches import Batch
from cassm_torch.model.state_space import N_FOLDS, StateSpaceModel
from cassm_torch.training.settings import TrainingSettings

MONITOR = "val_score"  # lower is better
MIN_IMPROVEMENT = 1e-5  # nats for each entry: about the rounding of a float32 sum


class CASSMModule(LightningModule):
    """Minimises the model's objective with Adam, and slows down when validation stalls."""

    def __init__(
        self, model: StateSpaceModel, settings: TrainingSettings, *, held_out: bool = True
    ) -> None:
        """Without `held_out` validation data, the training objective tells when to stop."""
        super().__init__()
        self.model, self.settings, self.held_out = model, settings, held_out
        self.history: list[dict[str, float]] = []
        self.co_smoothing = settings.monitor == "co_smoothing" or model.loss_moves
        self._sums: dict[str, Tensor] = {}

    def transfer_batch_to_device(
        self, batch: Batch, device: torch.device, dataloader_idx: int
    ) -> Batch:
        return batch.to(device)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        loss = batch.weight * self.model.objective(batch)
        self._add("train_loss", loss.detach(), batch.weight)
        return loss

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        counted = batch.weight > 0
        size = counted * batch.y.numel()
        self._add("val_loss", counted * self.model.trial_losses(batch).sum(), size)
        if self.co_smoothing:
            engine = self.model.engine(for_scoring=True)
            for fold in range(N_FOLDS):
                gain, total = self.model.co_smoothing(batch, fold, engine)
                self._add("val_co_smoothing", counted * gain, counted * total)

    def on_validation_epoch_end(self) -> None:
        scores = {}
        for name, sums in self._sums.items():
            total, weight = self.trainer.strategy.reduce(sums, reduce_op="sum")
            scores[name] = float(total / weight) if weight > 0 else 0.0
        self._sums = {}
        scores[MONITOR] = -scores["val_co_smoothing"] if self.co_smoothing else scores["val_loss"]
        if not self.held_out and not self.co_smoothing:
            scores[MONITOR] += float(self.model.penalty() / self.model.n_observed.sum())
        scores["lengthscale"] = float(self.model.temporal.lengthscale)
        # Checked here, where the scores are on the host anyway, and before any is saved.
        if not all(map(math.isfinite, scores.values())):
            raise FloatingPointError("the loss turned NaN or infinite")
        self.history.append({"epoch": self.current_epoch, **scores})
        for name, value in scores.items():
            # Every rank holds the same value already.
            shown = name in ("train_loss", "val_loss")
            self.log(name, value, prog_bar=shown, batch_size=1, sync_dist=True, reduce_fx="max")

    def configure_optimizers(self) -> Any:
        # The loss is a mean over neurons, so each one's gradient shrinks as there are more.
        optimizer = torch.optim.Adam(
            self.model.parameters(),
            lr=self.settings.learning_rate,
            betas=(0.9, 0.99),
            eps=1e-8 / self.model.sizes.n_neurons,
            fused=True,
        )
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(
            optimizer,
            factor=0.5,
            patience=self.settings.patience // 4,
            threshold=MIN_IMPROVEMENT,
            threshold_mode="abs",
        )
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "monitor": MONITOR},
        }

    def _add(self, name: str, total: Tensor, weight: float | Tensor) -> None:
        sums = torch.stack([total.double(), total.new_ones((), dtype=torch.float64) * weight])
        self._sums[name] = self._sums.get(name, 0) + sums
