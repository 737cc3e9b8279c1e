"""The prior of the log rates."""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from cassm_torch.inference.separable import LinearMean
from cassm_torch.inference.temporal import TemporalKernel


@dataclass(frozen=True)
class PoissonModes:
    """The prior of the log rates, split into what the projections see and what they skip.

    Each mode is a unit `temporal` process, plus patterns G c with c standard normal in each trial.
    `patterns` holds G's coefficients on the first regressors of the mean. Inference is quickest
    when Φᵀ diag(`average_rate`) Φ is diagonal.
    """

    loadings: Float[Tensor, "neuron mode"]  # Φ
    skipped: Float[Tensor, " neuron"]  # the variance of e
    average_rate: Float[Tensor, " neuron"]
    temporal: TemporalKernel
    bin_size: float
    patterns: Float[Tensor, "regressor mode pattern"]

    def patterns_at(self, mean: LinearMean) -> Float[Tensor, "trial time mode pattern"]:
        design = mean.design[..., : len(self.patterns)].double()
        return torch.tensordot(design, self.patterns.double(), 1)
