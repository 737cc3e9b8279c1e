"""From the data of one session or several to models that are ready to train."""

import math
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from cassm_torch import shards
from cassm_torch.data.datamodules import RecordingDataModule
from cassm_torch.data.sessions import SessionsDataModule
from cassm_torch.errors import InputError
from cassm_torch.model.defaults import resolve
from cassm_torch.model.design import MOST_FUNCTIONS
from cassm_torch.model.footprint import Job
from cassm_torch.model.likelihoods.registry import MODELS, model_class
from cassm_torch.model.sessions import Sessions
from cassm_torch.model.settings import ModelSettings, Sizes
from cassm_torch.model.state_space import StateSpaceModel
from cassm_torch.training.alignment import align, align_all
from cassm_torch.training.initialisation import initial_model

_LEAST_STEPS = 4  # in an epoch, so that few trials or one long one get enough of them
_STEP_BINS = 800  # for a network: fewer make its gradient too noisy, and more only cost time


class Blueprint(NamedTuple):
    """One session's model, as far as its data tell at a glance."""

    settings: ModelSettings
    sizes: Sizes
    data: RecordingDataModule

    def require_room(self, device: torch.device) -> None:
        settings, sizes, data = self
        job = Job(
            settings,
            min(data.batch_size, len(data.train_windows.trials)),
            data.train_windows.size,
            sizes.n_neurons,
            training=True,
            scattered=any(group.scattered is not None for group in next(data.train_batches()).gaps),
            n_regressors=sizes.n_inputs
            + (1 + len(sizes.conditions)) * (1 + MOST_FUNCTIONS * settings.trial_locked),
        )
        with shards.together():
            model_class(settings).require_room(job, device)

    def build(self, seed: int, n_time_functions: int | None = None) -> StateSpaceModel:
        settings, sizes, data = self
        return initial_model(
            settings,
            sizes,
            data.train_batches,
            validation=data.validation_batches if data.holds_out_validation else None,
            locations=data.train.locations,
            labels=data.train.labels,
            seed=seed,
            n_time_functions=n_time_functions,
        )


def blueprints(
    settings: ModelSettings, data: SessionsDataModule, joining: StateSpaceModel | None = None
) -> dict[Any, Blueprint]:
    """`joining` is a fitted model whose modes the sessions are to take."""
    if list(data.sessions) == [None]:
        return {None: _blueprint(settings, data.sessions[None])}
    if not {settings.prior, settings.policy} <= {"auto", "loadings"}:
        raise InputError(
            'Sessions share modes through free loadings. Leave prior and policy at "auto".'
        )
    settings = replace(settings, prior="loadings")
    if joining is not None:
        kernel, dtype = joining.settings.temporal_kernel, joining.settings.dtype
        settings = replace(settings, temporal_kernel=kernel, dtype=dtype)
        if joining.family == "anscombe":
            # A model saved when "auto" chose otherwise keeps its likelihood.
            settings = replace(settings, likelihood=joining.settings.likelihood)
    plans = {name: _blueprint(settings, own) for name, own in data.sessions.items()}
    first: Any = joining or next(iter(plans.values()))
    for name, plan in plans.items():
        _require_alike(name, plan, first.settings, first.sizes)
    sizes = [plan.sizes for plan in plans.values()]
    common: dict[str, Any] = {
        "trained_bins": max(own.trained_bins for own in sizes),
        "conditions": tuple(sorted({name for own in sizes for name in own.conditions})),
        "n_modes": min(settings.n_actions, max(own.n_neurons for own in sizes)),
    }
    if joining is not None:
        common = {name: getattr(joining.sizes, name) for name in common}
        common["n_modes"] = joining.n_actions
    return {
        name: plan._replace(sizes=replace(plan.sizes, **common)) for name, plan in plans.items()
    }


@torch.no_grad()
def start(
    plans: dict[Any, Blueprint], seed: int, joining: StateSpaceModel | None = None
) -> Sessions:
    """With `joining`, the sessions get frozen copies of what it shares."""
    if joining is not None:
        frozen = deepcopy(joining).cpu().requires_grad_(False)
        models = {
            name: plan.build(seed, joining.sizes.n_time_functions) for name, plan in plans.items()
        }
        for model in models.values():
            align(model, None if frozen.mean.shared is None else frozen.mean.of_modes())
            model.share_with(frozen)
        return Sessions(models)
    models = {name: plan.build(seed) for name, plan in plans.items()}
    if len(models) > 1:
        count = max(model.sizes.n_time_functions for model in models.values())
        double = any(model.settings.dtype == "float64" for model in models.values())
        dtype = "float64" if double else "float32"
        for name, plan in plans.items():
            if (models[name].sizes.n_time_functions, models[name].settings.dtype) != (count, dtype):
                plan = plan._replace(settings=replace(plan.settings, dtype=dtype))
                models[name] = plan.build(seed, count)
        # The session with the most bins gives the axes, the timescales and the patterns.
        ranked = sorted(models.values(), key=lambda model: -float(model.n_observed.max()))
        align_all(ranked)
        for model in ranked[1:]:
            model.share_with(ranked[0])
    return Sessions(models)


def _blueprint(settings: ModelSettings, data: RecordingDataModule) -> Blueprint:
    recording = data.train
    _, n_bins, n_neurons = recording.values.shape
    step_windows = min(data.batch_size, math.ceil(len(data.train_windows.trials) / _LEAST_STEPS))
    names = [] if recording.conditions is None else recording.conditions.tolist()
    sizes = Sizes(
        recording.bin_size,
        n_neurons,
        trained_bins=n_bins if recording.lengths is None else int(recording.lengths.max()),
        conditions=tuple(sorted(set(names))),
        n_inputs=0 if recording.inputs is None else recording.inputs.shape[2],
        step_windows=step_windows,
        sites="separate",
        exposure=min(max(_STEP_BINS / (step_windows * data.train_windows.size), 0.25), 4.0),
    )
    return Blueprint(resolve(settings, recording), sizes, data)


def _require_alike(name: str, plan: Blueprint, settings: ModelSettings, sizes: Sizes) -> None:
    own, kinds = plan.sizes, (MODELS[plan.settings.likelihood], MODELS[settings.likelihood])
    if not math.isclose(own.bin_size, sizes.bin_size, rel_tol=1e-6):
        fault = f"bins of {own.bin_size:g} s, not {sizes.bin_size:g} s. Bin them alike"
    elif own.n_inputs != sizes.n_inputs:
        fault = f"{own.n_inputs} inputs, not {sizes.n_inputs}. Give all the same inputs"
    elif bool(own.conditions) != bool(sizes.conditions):
        fault = f"{'' if own.conditions else 'no '}conditions. Give them for all sessions or none"
    elif kinds[0].family != kinds[1].family:
        fault = f"data for likelihood={plan.settings.likelihood}. Name one likelihood for all"
    else:
        return
    raise InputError(f"Unlike the first session, {name!r} has {fault}.")
