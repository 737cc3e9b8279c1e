"""Build a model for a recording, and start every parameter from the data."""

import logging
from dataclasses import replace

import numpy as np
import torch

from cassm_torch import shards
from cassm_torch.data.batches import Batches
from cassm_torch.errors import InputError
from cassm_torch.model.design import count_time_functions
from cassm_torch.model.likelihoods.registry import MODELS, empty_model
from cassm_torch.model.priors.noise import NOISE_FLOOR
from cassm_torch.model.settings import ModelSettings, Sizes
from cassm_torch.model.side_data import given_coordinates, noise_blocks
from cassm_torch.model.state_space import StateSpaceModel
from cassm_torch.model.statistics import neuron_moments, principal_loadings
from cassm_torch.model.suspects import find_duplicates, warn_of_rates
from cassm_torch.operators.precision import full_precision
from cassm_torch.training.searches import search_temporal, switch_off_noise

logger = logging.getLogger(__name__)


@torch.no_grad()
@full_precision
def initial_model(
    settings: ModelSettings,
    sizes: Sizes,
    batches: Batches,
    *,
    validation: Batches | None,
    locations: np.ndarray | None,
    labels: np.ndarray | None,
    seed: int,
    n_time_functions: int | None = None,
) -> StateSpaceModel:
    """A model with resolved `settings`. It is made on the host, so every rank makes the same.

    `sizes` holds what the recording tells at a glance; the rest is filled in here, and so is
    `n_time_functions` unless it is given.
    """
    given, members = None, None
    if settings.prior != "loadings" and (given := given_coordinates(locations, labels)) is not None:
        sizes = replace(sizes, n_given_coordinates=given.shape[1])
    if settings.noise == "block":
        members = noise_blocks(sizes.n_neurons, locations, labels)
        sizes = replace(sizes, n_noise_blocks=len(members), noise_block_size=members.shape[1])
    if MODELS[settings.likelihood].counts:
        warn_of_rates(batches, sizes.bin_size)
        sizes = replace(sizes, duplicates=find_duplicates(batches, sizes.n_neurons))
    model = empty_model(settings, sizes)
    variance = _standardise(model, batches)
    model = _with_full_mean(model, batches, n_time_functions)

    generator = torch.Generator().manual_seed(seed)
    loadings = principal_loadings(
        lambda: map(model.standardised, batches()),
        model.n_observed,
        max(model.n_actions, settings.n_coordinates),
        width=model.likelihood.rough_width,
        generator=generator,
    )
    seen = loadings[:, : model.n_actions]
    units, noise = model.start_neurons(variance, seen, members)
    pairs = ((batch, model.linearised(batch)) for batch in batches())
    model.mean.initialise(pairs, model.n_observed, units, seen, model.largest_start)
    model.spatial.initialise(loadings * units[:, None], given, model.n_observed > 0, generator)
    model.policy.initialise(seen * units[:, None], noise.clamp(min=NOISE_FLOOR), given, generator)
    search_temporal(model, next(iter(batches())))
    if validation is not None:
        switch_off_noise(model, next(iter(validation())))
    model.finish_start(batches, loadings, generator)
    return model


def _with_full_mean(model: StateSpaceModel, batches: Batches, count: int | None) -> StateSpaceModel:
    """Give the mean as many time functions as the trials share, and the inputs' units."""
    sizes = model.sizes
    if model.settings.trial_locked and sizes.trained_bins > 1:
        windows = ((model.linearised(batch), batch) for batch in batches())
        if count is None:
            count = count_time_functions(windows, sizes.trained_bins)
            logger.info("The trials share a mean of %d time functions.", count)
        plain, model = model, empty_model(model.settings, replace(sizes, n_time_functions=count))
        model.likelihood, model.n_observed = plain.likelihood, plain.n_observed
    if sizes.n_inputs:
        _, mean, variance = neuron_moments(t.inputs for t in batches() if t.inputs is not None)
        model.mean.input_centre.copy_(mean)
        model.mean.input_scale.copy_(torch.where(variance > 0, variance.sqrt(), 1.0))
    return model


def _standardise(model: StateSpaceModel, batches: Batches) -> torch.Tensor:
    """Set the likelihood's units. Returns the variance in them: 1, or 0 for a constant neuron."""
    likelihood = model.likelihood
    count, mean, variance = neuron_moments(likelihood.transform(batch.y) for batch in batches())
    seen = count > 0
    if model.settings.dtype == "auto":
        # Float32 would round away a signal that is this small beside its offset.
        delicate = shards.anywhere(((variance > 0) & (variance < (1e-4 * mean).square())).any())
        model.settings = replace(model.settings, dtype="float64" if delicate else "float32")
        model.to(getattr(torch, model.settings.dtype))
    if not shards.anywhere(seen.any()):
        raise InputError("The training trials hold only NaN. Give data with observed values.")
    if not seen.all():
        logger.warning(
            "%d neurons, first neuron %d, are never observed in the training trials. "
            "Their predictions are the population's typical level.",
            (~seen).sum(),
            shards.first_own() + (~seen).nonzero()[0, 0],
        )
    varies = variance > (1e-12 * mean).square()
    typical = shards.median(variance[varies]) if shards.anywhere(varies.any()) else 1.0
    model.n_observed.copy_(count)
    likelihood.centre.copy_(torch.where(seen, mean, shards.median(mean[seen])))
    likelihood.scale.copy_(torch.where(varies, variance, typical).sqrt())
    likelihood.start(batches, count)
    return (varies | ~seen).to(likelihood.scale.dtype)
