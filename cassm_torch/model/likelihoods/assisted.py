"""What the models that blend their modes with a committee of networks share."""

from abc import abstractmethod

import numpy as np
from torch import Tensor

from cassm_torch.data.batches import Batch
from cassm_torch.inference.lazy_data import to_tensor
from cassm_torch.model.networks.committee import Committee
from cassm_torch.model.networks.member import Scene
from cassm_torch.model.state_space import Part, StateSpaceModel
from cassm_torch.operators.precision import full_precision

_NETWORKS = "network_"
_PACE, _DECAY = 0.27, 0.3  # a step size of 0.008 at the default learning rate


class AssistedModel(StateSpaceModel):
    blends = True
    networks: Committee

    @abstractmethod
    def network_data(self, batch: Batch) -> Tensor:
        """The batch's values as the networks' targets take them, with zeros in the gaps."""

    def scene(self, batch: Batch, design: Tensor) -> Scene:
        return self.networks.scene(batch, to_tensor(self.network_data(batch)), design)

    def parts(self) -> list[Part]:
        own = dict(self.networks.named_parameters("networks"))
        others = {name: value for name, value in self.named_parameters() if name not in own}
        return [Part("", others), Part(_NETWORKS, own, _PACE, _DECAY, averaged=True)]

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
