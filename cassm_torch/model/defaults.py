"""Replace each "auto" among the settings with what suits the data."""

import logging
import math
from dataclasses import replace

import numpy as np

from cassm_torch import shards
from cassm_torch.data.recording import Recording, all_observed, holds_counts
from cassm_torch.data.scans import pieces
from cassm_torch.errors import InputError
from cassm_torch.model.likelihoods.assisted import MOST_NETWORK_NEURONS
from cassm_torch.model.likelihoods.registry import MODELS, model_class
from cassm_torch.model.settings import ModelSettings

logger = logging.getLogger(__name__)

# Up to here an exact kernel costs no more than its features.
_MOST_EXACT_NEURONS = 2000
_MOST_MIXTURE_TRIAL = 2**25  # values; they hold several copies of a trial, which Poisson streams
_MOST_POISSON_BINS = 500_000  # in a trial; smoothing it takes about 20 kB for each
# The model of traces holds arrays of the data's size, and 256 loadings a cell.
_MOST_TRACE_VALUES, _MOST_TRACE_NEURONS = 2**26, 50_000
_SPLITTABLE = {
    "likelihood": ("poisson", "anscombe", "gaussian"),
    "prior": ("loadings",),
    "policy": ("loadings",),
    "noise": ("diagonal",),
    "traces": ("off", None),
}


def resolve(settings: ModelSettings, recording: Recording) -> ModelSettings:
    """Free loadings predict best, but can't use labels, or place a neuron that was never seen."""
    likelihood, prior, policy = settings.likelihood, settings.prior, settings.policy
    has_labels, has_locations = recording.labels is not None, recording.locations is not None
    if likelihood == "auto":
        likelihood = _likelihood(settings, recording)
    if prior == "auto" and shards.held():
        prior = "loadings"
    elif prior == "auto":
        exact = recording.values.shape[2] <= _MOST_EXACT_NEURONS
        prior, kernel = "loadings", "kernel" if exact else "features"
        if policy != "loadings" and (has_labels or has_locations) and not all_observed(recording):
            prior = kernel
        elif policy != "loadings" and has_labels:
            prior = f"loadings+{kernel}"
    if policy == "auto":
        policy = "loadings" if prior == "loadings" else "dense"
    kind, temporal = MODELS[likelihood], settings.temporal_kernel
    temporal = kind.default_kernel if temporal == "auto" else temporal
    logger.info("Using likelihood=%s, prior=%s and policy=%s.", likelihood, prior, policy)
    if has_locations and prior == "loadings" and kind.counts:
        logger.info('The locations are unused. prior="loadings+features" would use them.')
    traces = "off" if kind.counts else settings.traces or _traces(settings, recording)
    if traces != "off":
        logger.info("Using traces=%s.", traces)
    settings = replace(settings, likelihood=likelihood, prior=prior, policy=policy)
    settings = replace(settings, temporal_kernel=temporal, traces=traces)
    model_class(settings).check_settings(settings)
    if shards.held():
        require_splittable(settings)
    with shards.together():
        kind.check_data(recording)
    return settings


def _likelihood(settings: ModelSettings, recording: Recording) -> str:
    if not holds_counts(recording) or shards.anywhere(_raw_brightness(recording)):
        return "gaussian"
    _, n_bins, n_neurons = recording.shape
    if settings.smoothing != 0 or settings.noise != "diagonal" or n_bins > _MOST_POISSON_BINS:
        return "anscombe"
    small = n_neurons <= MOST_NETWORK_NEURONS and n_bins * n_neurons <= _MOST_MIXTURE_TRIAL
    return "mixture" if small and not shards.held() else "poisson"


def require_splittable(settings: ModelSettings) -> None:
    """For resolved settings. The others couple neurons by more than a few sums."""
    for name, allowed in _SPLITTABLE.items():
        if (value := getattr(settings, name)) not in allowed:
            raise InputError(
                f"model.{name}={value} can't be split over ranks. "
                f"Use {' or '.join(filter(None, allowed))}, or trainer=ddp."
            )


def _traces(settings: ModelSettings, recording: Recording) -> str:
    """A named policy asks for what those projections see, so nothing else may look at the data."""
    shape = recording.values.shape
    fits = math.prod(shape) <= _MOST_TRACE_VALUES and shape[2] <= _MOST_TRACE_NEURONS
    fits = fits and not shards.held()
    if not fits or settings.noise != "diagonal" or settings.policy not in ("auto", "loadings"):
        return "off"
    return (
        "networks"
        if settings.likelihood == "auto" and shape[2] <= MOST_NETWORK_NEURONS
        else "linear"
    )


def _raw_brightness(recording: Recording) -> bool:
    """Whole numbers from a camera: far too large or too steady for spike counts."""
    sample = np.ma.masked_invalid(next(pieces(recording.values))[2]).astype(float)
    mean, variance = (np.ma.median(moment((0, 1))) for moment in (sample.mean, sample.var))
    steady = sample[..., 0].size >= 30 and mean > 10 and variance < mean / 10
    return bool(steady or mean > 1000)
