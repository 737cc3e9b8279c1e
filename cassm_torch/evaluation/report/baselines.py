"""The linear fits that a report sets beside the model."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from cassm_torch.evaluation.baselines import smooth_spikes


def component_regression(
    sources: Float[np.ndarray, "trial time source"],
    targets: Float[np.ndarray, "trial time target"],
    n_components: int,
    width_bins: float = 0.0,
) -> Callable[[np.ndarray], np.ndarray]:
    """Regress on the principal components of smoothed sources. NaN stands for a column's mean."""
    source_mean, target_mean = _means(sources), _means(targets)

    def centred(values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(smooth_spikes(values - source_mean, width_bins))

    known = ~np.isnan(targets).all(-1)
    x, y = centred(sources)[known], np.nan_to_num(targets - target_mean)[known]
    power, axes = np.linalg.eigh(x.T @ x)
    kept = power > max(1e-8 * power[-1], 0)
    power, axes = power[kept][-n_components:], axes[:, kept][:, -n_components:]
    weights = (axes / power) @ ((x @ axes).T @ y)
    return lambda values: centred(values) @ weights + target_mean


def _means(values: np.ndarray) -> np.ndarray:
    return np.nansum(values, (0, 1), float) / np.maximum((~np.isnan(values)).sum((0, 1)), 1)
