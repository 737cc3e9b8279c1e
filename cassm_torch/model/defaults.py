"""Replace each "auto" among the settings with what suits the data."""

import logging
from dataclasses import replace

from cassm_torch.data.recording import Recording, all_observed, holds_counts
from cassm_torch.model.likelihoods.registry import MODELS
from cassm_torch.model.settings import ModelSettings

logger = logging.getLogger(__name__)

# Up to here an exact kernel costs no more than its features.
_MOST_EXACT_NEURONS = 2000
# With more neurons the networks cost minutes, and have far more weights than there are bins.
_MOST_MIXTURE_NEURONS = 3000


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
    if not holds_counts(recording):
        return "gaussian"
    if settings.smoothing != 0 or settings.noise != "diagonal":
        return "anscombe"
    return "mixture" if recording.values.shape[2] <= _MOST_MIXTURE_NEURONS else "poisson"
