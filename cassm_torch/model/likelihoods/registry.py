"""The likelihoods by name, and the choice among them."""

import torch

from cassm_torch.choices import require_choice
from cassm_torch.model.likelihoods.anscombe import AnscombeModel
from cassm_torch.model.likelihoods.calcium import CalciumModel
from cassm_torch.model.likelihoods.gaussian import GaussianModel
from cassm_torch.model.likelihoods.mixture import MixtureModel
from cassm_torch.model.likelihoods.poisson import PoissonModel
from cassm_torch.model.settings import ModelSettings, Sizes
from cassm_torch.model.state_space import StateSpaceModel

MODELS: dict[str, type[StateSpaceModel]] = {
    "gaussian": GaussianModel,
    "anscombe": AnscombeModel,
    "poisson": PoissonModel,
    "mixture": MixtureModel,
    "calcium": CalciumModel,
}


def check_settings(settings: ModelSettings) -> None:
    require_choice("likelihood", settings.likelihood, ("auto", *MODELS))
    if settings.likelihood != "auto":
        MODELS[settings.likelihood].check_settings(settings)


def empty_model(settings: ModelSettings, sizes: Sizes) -> StateSpaceModel:
    model = MODELS[settings.likelihood](settings, sizes)  # type: ignore[call-arg]
    return model.to(torch.float64 if settings.dtype == "float64" else torch.float32)
