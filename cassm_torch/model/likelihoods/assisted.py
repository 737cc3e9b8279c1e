"""What the models that blend their modes with a committee of networks share."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
from jaxtyping import Float
from torch import Tensor

from cassm_torch.data.batches import Batch
from cassm_torch.model.networks.committee import Committee
from cassm_torch.model.networks.member import Scene
from cassm_torch.model.state_space import Part, StateSpaceModel
from cassm_torch.operators.precision import full_precision

# With more neurons the networks cost minutes, and have far more weights than there are bins.
MOST_NETWORK_NEURONS = 3000
_FEW_SHOWN = 0.4  # training rarely shows a smaller share of the neurons
_NETWORKS = "network_"
_PACE, _DECAY = 0.27, 0.3  # a step size of 0.008 at the default learning rate


class AssistedModel(StateSpaceModel):
    # Chance dips of a small validation set's loss would otherwise end the networks' training early.
    leniency: ClassVar[float] = 20.0
    networks: Committee

    @abstractmethod
    def network_data(self, batch: Batch) -> Tensor:
        """The batch's values as the networks' targets take them, with zeros in the gaps."""

    def scene(self, batch: Batch, design: Tensor) -> Scene:
        context = design[..., 1 + self.sizes.n_time_functions :]
        if self.sizes.n_modes and self.mean.shared is not None:
            context = self.mean.course(design).detach()
        return self.networks.scene(batch, self.network_data(batch), context)

    def trust(self, scene: Scene, batch: Batch) -> Float[Tensor, "#trial #time 1"]:
        """From 1 down to 0, as so few neurons are seen that the networks are out of their depth."""
        trust = (scene.seen.mean(-1, keepdim=True) / _FEW_SHOWN).clamp(max=1).square()
        if not self.networks.n_cosines:
            return trust
        # They know nothing of later times in the trial.
        return trust * (batch.bins() < self.sizes.trained_bins)[..., None]

    def parts(self) -> list[Part]:
        own = dict(self.networks.named_parameters("networks"))
        others = {name: value for name, value in self.named_parameters() if name not in own}
        parts = [Part("", others), Part(_NETWORKS, own, _PACE, _DECAY, True, self.leniency)]
        return [part for part in parts if part.parameters]

    @full_precision
    def part_loss(self, name: str, batch: Batch) -> Tensor:
        if name != _NETWORKS:
            return super().part_loss(name, batch)
        keys = np.arange(len(batch.y)) if batch.keys is None else batch.keys
        loss = self.networks.masked_nll(self.scene(batch, self.mean.design(batch)), keys)
        return self.per_entry(loss, self.networks.penalty(), batch)

    @full_precision
    def part_validation(self, name: str, batch: Batch) -> Tensor:
        if name != _NETWORKS:
            return super().part_validation(name, batch)
        return self.networks.hidden_nll(self.scene(batch, self.mean.design(batch)))
