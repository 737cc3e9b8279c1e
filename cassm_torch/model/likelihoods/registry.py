"""The likelihoods by name, and the choice among them."""

import torch

from cassm_torch.choices import require_choice
from cassm_torch.model.likelihoods.anscombe import AnscombeModel
from cassm_torch.model.likelihoods.gaussian import GaussianModel
from cassm_torch.model.likelihoods.mixture import MixtureModel
from cassm_torch.model.likelihoods.poisson import PoissonModel
from cassm_torch.model.likelihoods.traces import TraceModel
from cassm_torch.model.settings import ModelSettings, Sizes
from cassm_torch.model.state_space import StateSpaceModel

MODELS: dict[str, type[StateSpaceModel]] = {
    "gaussian": GaussianModel,
    "anscombe": AnscombeModel,
    "poisson": PoissonModel,
    "mixture": MixtureModel,
}


def model_class(settings: ModelSettings) -> type[StateSpaceModel]:
    kind = MODELS[settings.likelihood]
    return (
        TraceModel if kind is GaussianModel and settings.traces in ("linear", "networks") else kind
    )


def check_settings(settings: ModelSettings) -> None:
    require_choice("likelihood", settings.likelihood, ("auto", *MODELS))
    if settings.likelihood != "auto":
        model_class(settings).check_settings(settings)


def empty_model(settings: ModelSettings, sizes: Sizes) -> StateSpaceModel:
    model = model_class(settings)(settings, sizes)  # type: ignore[call-arg]
    return model.to(torch.float64 if settings.dtype == "float64" else torch.float32)
