"""Replace each "auto" among the settings with what suits the data."""

import logging
from dataclasses import replace

from cassm_torch.data.recording import Recording, all_observed, holds_counts
from cassm_torch.model.likelihoods.assisted import MOST_NETWORK_NEURONS
from cassm_torch.model.likelihoods.registry import MODELS
from cassm_torch.model.settings import ModelSettings

logger = logging.getLogger(__name__)

# Up to here an exact kernel costs no more than its features.
_MOST_EXACT_NEURONS = 2000
# The calcium model holds arrays of the data's size, and 256 loadings a cell.
_MOST_CALCIUM_VALUES, _MOST_CALCIUM_NEURONS = 2**26, 50_000


def resolve(settings: ModelSettings, recording: Recording) -> ModelSettings:
    """Free loadings predict best, but can't use labels, or place a neuron that was never seen."""
    likelihood, prior, policy = settings.likelihood, settings.prior, settings.policy
    has_labels, has_locations = recording.labels is not None, recording.locations is not None
    if likelihood == "auto":
        likelihood = _likelihood(settings, recording)
    if prior == "auto":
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
    settings = replace(
        settings, likelihood=likelihood, prior=prior, policy=policy, temporal_kernel=temporal
    )
    kind.check_settings(settings)
    kind.check_data(recording)
    return settings


def _likelihood(settings: ModelSettings, recording: Recording) -> str:
    n_neurons = recording.values.shape[2]
    if not holds_counts(recording):
        fits = recording.values.size <= _MOST_CALCIUM_VALUES and n_neurons <= _MOST_CALCIUM_NEURONS
        return "calcium" if fits and settings.noise == "diagonal" else "gaussian"
    if settings.smoothing != 0 or settings.noise != "diagonal":
        return "anscombe"
    return "mixture" if n_neurons <= MOST_NETWORK_NEURONS else "poisson"
