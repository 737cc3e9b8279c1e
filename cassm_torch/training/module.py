"""The one Lightning module, through which both the estimator and the command line train."""

import math
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from cassm_torch.data.batches import Batch
from cassm_torch.model.state_space import N_FOLDS, StateSpaceModel
from cassm_torch.training.settings import TrainingSettings

# With this much information (for counts, this many spikes) in the validation data, their loss and
# the training objective weigh alike. The loss of a few hundred spikes rises and falls by chance.
_AMPLE_VALIDATION = 10_000.0


class CASSMModule(LightningModule):
    """Minimises the objective of the `active` parts with Adam, and scores them after each epoch."""

    def __init__(
        self, model: StateSpaceModel, settings: TrainingSettings, *, validation_ratio: float = 1.0
    ) -> None:
        """`validation_ratio` is the size of the validation data over that of the training data."""
        super().__init__()
        self.model, self.settings, self.held_out = model, settings, validation_ratio > 0
        self.history: list[dict[str, float]] = []
        self.active = [part.name for part in model.parts()]
        self.co_smoothing = settings.monitor == "co_smoothing" or model.loss_moves
        self._ratio = validation_ratio
        self._sums: dict[str, Tensor] = {}

    def transfer_batch_to_device(
        self, batch: Batch, device: torch.device, dataloader_idx: int
    ) -> Batch:
        if self.training and batch.keys is not None:
            salt = (self.settings.seed * 1_000_003 + self.current_epoch * 104_729) % 2**31
            batch = batch._replace(keys=batch.keys + salt)
        return batch.to(device)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        losses = [batch.weight * self.model.part_loss(name, batch) for name in self.active]
        for name, loss in zip(self.active, losses, strict=True):
            self._add(f"{name}train_loss", loss.detach(), batch.weight)
        return torch.stack(losses).sum()

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        counted = batch.weight > 0
        for name in self.active:
            loss = self.model.part_validation(name, batch)
            self._add(f"{name}val_loss", counted * loss, counted * batch.y.numel())
        if self.co_smoothing and "" in self.active:
            engine = self.model.engine(for_scoring=True)
            for fold in range(N_FOLDS):
                gain, total = self.model.co_smoothing(batch, fold, engine)
                self._add("val_co_smoothing", counted * gain, counted * total)

    def on_validation_epoch_end(self) -> None:
        # A part that has stopped keeps its last scores.
        scores = {**(self.history[-1] if self.history else {}), "epoch": self.current_epoch}
        for name, sums in self._sums.items():
            total, weight = self.trainer.strategy.reduce(sums, reduce_op="sum")
            scores[name] = float(total / weight) if weight > 0 else 0.0
        self._sums = {}
        n_values = max(1.0, self._ratio * float(self.model.n_observed.sum()))
        for part in self.model.parts():  # lower is better
            bonus = self.held_out * part.leniency * math.log1p(self.current_epoch) / n_values
            if part.name in self.active:
                score = scores[f"{part.name}val_loss"] if part.name else self._score(scores)
                scores[f"{part.name}val_score"] = score - bonus
        scores["lengthscale"] = float(self.model.temporal.lengthscale)
        # Checked here, where the scores are on the host anyway, and before any is saved.
        if not all(map(math.isfinite, scores.values())):
            raise FloatingPointError("the loss turned NaN or infinite")
        self.history.append(scores)
        if self.logger is not None:
            self.logger.log_metrics(scores, self.current_epoch)

    def configure_optimizers(self) -> Any:
        rate = self.settings.learning_rate
        groups = [
            {
                "params": [*part.parameters.values()],
                "lr": part.pace * rate,
                "weight_decay": part.decay,
            }
            for part in self.model.parts()
        ]
        # The loss is a mean over neurons, so each one's gradient shrinks as there are more.
        eps = 1e-8 / self.model.sizes.n_neurons
        return torch.optim.AdamW(groups, betas=(0.9, 0.99), eps=eps, fused=True)

    def _score(self, scores: dict[str, float]) -> float:
        """Of the modes. Their objective is an evidence bound, and so resists overfitting."""
        model = self.model
        if self.co_smoothing:
            return -scores["val_co_smoothing"]
        if not self.held_out:
            return scores["val_loss"] + float(model.penalty() / model.n_observed.sum())
        if not model.sizes.step_windows:
            return scores["val_loss"]
        evidence = self._ratio * float(model.likelihood.evidence(model.n_observed))
        share = evidence / (evidence + _AMPLE_VALIDATION)
        return share * scores["val_loss"] + (1 - share) * scores["train_loss"]

    def _add(self, name: str, total: Tensor, weight: float | Tensor) -> None:
        sums = torch.stack([total.double(), total.new_ones((), dtype=torch.float64) * weight])
        self._sums[name] = self._sums.get(name, 0) + sums
