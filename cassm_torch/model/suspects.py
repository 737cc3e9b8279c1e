"""Faults of spike counts that would mislead a fit: duplicated units, and rates in hertz."""

import logging
import math
from itertools import islice

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from cassm_torch import shards
from cassm_torch.data.batches import Batches

logger = logging.getLogger(__name__)

_MOST_PAIRED = 5000  # with more neurons, comparing all pairs would cost more than the fit
_BATCHES = 16
# Bin-to-bin changes are mostly each unit's own noise. Two units that share four spikes in five
# pass this correlation, where no pair of distinct units in the benchmark recordings does.
_ALIKE = 0.8
_FEWEST_CHANGES = 30  # a few spikes can coincide by chance


def find_duplicates(batches: Batches, n_neurons: int) -> tuple[tuple[int, ...], ...]:
    """Groups of units that were sorted or listed twice. A warning names them."""
    if not 1 < n_neurons <= _MOST_PAIRED or shards.held():
        return ()
    gram, changes = torch.zeros(n_neurons, n_neurons), torch.zeros(n_neurons)
    counted = torch.zeros(n_neurons)
    for batch in islice(batches(), _BATCHES):
        steps = batch.y.float().diff(dim=1).nan_to_num_(0.0).flatten(0, 1)
        gram.addmm_(steps.mT, steps)
        changes, counted = changes + (steps != 0).sum(0), counted + batch.y.nansum((0, 1))
    spread = gram.diagonal().sqrt()
    usable = changes >= _FEWEST_CHANGES
    # Steps of Poisson noise have twice the count as their variance. Far more is shared signal.
    needed = torch.where(gram.diagonal() < 4 * counted, _ALIKE, 1 - 1e-5)
    alike = gram > needed.maximum(needed[:, None]) * spread * spread[:, None]
    _, labels = connected_components(coo_array((alike & usable & usable[:, None]).numpy()))
    groups = tuple(
        tuple(np.flatnonzero(labels == label).tolist())
        for label in np.flatnonzero(np.bincount(labels) > 1)
    )
    if groups:
        pairs = [f"{copy} copies {group[0]}" for group in groups for copy in group[1:]]
        logger.warning(
            "%d neurons are duplicates of others: neuron %s%s. Each still gets rates, but only "
            "the first of a kind informs the latents. Merge or remove them in the spike sorter.",
            len(pairs),
            ", ".join(pairs[:12]),
            " and more" if len(pairs) > 12 else "",
        )
    return groups


def warn_of_rates(batches: Batches, bin_size: float) -> None:
    """Counts that share a factor were scaled, most often by one over the bin size."""
    factor, n_values = 0, 0
    for batch in batches():
        values = batch.y[..., :_MOST_PAIRED]
        values = values[values > 0]
        if shards.anywhere((values != values.round()).any()):
            return
        own = math.gcd(factor, *values.unique().long().tolist())
        factor, n_values = math.gcd(*shards.from_each(own)), n_values + len(values)
        if factor == 1:
            return
    if n_values >= _FEWEST_CHANGES:
        hertz = math.isclose(factor * bin_size, 1, rel_tol=0.01)
        logger.warning(
            "Every value is a multiple of %d, so these are %s, not spike counts, and the error "
            "bars will be wrong. Divide them by %d.",
            factor,
            "rates in hertz" if hertz else "scaled values, such as rates in hertz",
            factor,
        )
