"""Score a fitted model on trials that it wasn't trained on, a block of values at a time."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import gammaln, xlogy

from cassm_torch.data.batches import read_batch
from cassm_torch.data.datamodules import RecordingDataModule
from cassm_torch.data.readers.objects import as_recording
from cassm_torch.data.recording import Recording
from cassm_torch.data.stored import StoredArray
from cassm_torch.evaluation.baselines import best_smoothing_error
from cassm_torch.evaluation.fitted import Fitted, hidden_neurons
from cassm_torch.evaluation.metrics import coverage, gaussian_nll, mean_squared_error, poisson_nll

_BLOCK_VALUES = 2**23


def score(model: Fitted, data: RecordingDataModule) -> dict[str, float]:
    """Scores on the test trials or, where there are none, on the validation data."""
    test = data.test
    scores: dict[str, float] = {"n_test_trials": 0 if test is None else len(test.values)}
    scores |= _hidden_neuron_scores(model, data)
    if test is not None and data.test_rates is not None:
        posterior = model.smooth(test)
        error = mean_squared_error(posterior.mean, data.test_rates)
        scores["relative_error"] = error / best_smoothing_error(test.values, data.test_rates)
        lower, upper = posterior.interval(0.95)
        scores["coverage"] = coverage(lower, upper, data.test_rates)
    return scores


def _hidden_neuron_scores(model: Fitted, data: RecordingDataModule) -> dict[str, float]:
    """Hide every fourth neuron, and predict it from the others."""
    hidden, counts = hidden_neurons(data.train.values.shape[2]), model.counts
    baseline = _training_mean(data, hidden)
    sums: dict[str, float] = defaultdict(float)
    n_seen, totals = np.zeros((2, hidden.sum()))
    baseline_error = log_factorials = 0.0
    for posterior, truth in _hidden_blocks(model, data, hidden):
        seen = (~np.isnan(truth)).sum((0, 1))
        if not seen.any():
            continue
        n_seen += seen
        totals += np.nansum(truth, (0, 1))
        baseline_error += np.nansum((truth - baseline) ** 2)
        if counts:
            nll = poisson_nll(posterior.mean, truth)
            log_factorials += np.nansum(gammaln(truth + 1))
        else:
            nll = gaussian_nll(posterior.mean, posterior.predictive_variance, truth)
        lower, upper = posterior.interval(0.95, predictive=True)
        sums["hidden_mse"] += seen.sum() * mean_squared_error(posterior.mean, truth)
        sums["hidden_coverage"] += seen.sum() * coverage(lower, upper, truth)
        sums["hidden_nll"] += seen.sum() * nll
    if not sums:
        return {}
    scores = {name: _ratio(total, n_seen.sum()) for name, total in sums.items()}
    scores["hidden_relative_error"] = _ratio(sums["hidden_mse"], baseline_error)
    if counts:
        # Bits per spike compare with each neuron's mean over all blocks, not within each.
        null = log_factorials + np.sum(totals - xlogy(totals, totals / np.maximum(n_seen, 1)))
        scores["co_bps"] = _ratio(null - sums["hidden_nll"], totals.sum() * math.log(2))
    return scores


def _ratio(numerator: float, denominator: float) -> float:
    return float(numerator / denominator) if denominator > 0 else math.nan


def _training_mean(
    data: RecordingDataModule, neurons: Bool[np.ndarray, " neuron"]
) -> Float[np.ndarray, " chosen"]:
    """A neuron that was never observed gets the mean of the others."""
    batches = data.train_batches()
    if data.test is not None and data.holds_out_validation:
        batches = chain(batches, data.validation_batches())
    n_seen, totals = np.zeros((2, neurons.sum()))
    for batch in batches:
        values = batch.y.numpy()[..., neurons]
        n_seen += (~np.isnan(values)).sum((0, 1))
        totals += np.nansum(values, (0, 1), dtype=float)
    overall = totals.sum() / max(n_seen.sum(), 1)
    return np.where(n_seen > 0, totals / np.maximum(n_seen, 1), overall)


def _hidden_blocks(
    model: Fitted, data: RecordingDataModule, hidden: Bool[np.ndarray, " neuron"]
) -> Iterator[tuple[Any, Float[np.ndarray, "trial time hidden"]]]:
    """Predictions of the hidden neurons, with their values. Each trial is smoothed whole."""
    for part in _scored_parts(model, data):
        n_trials, n_bins, n_neurons = part.values.shape
        posterior = model.smooth(replace(part, values=StoredArray.of(_Masked(part.values, hidden))))
        step = max(1, _BLOCK_VALUES // (n_trials * n_neurons))
        for start in range(0, n_bins, step):
            bins = slice(start, start + step)
            truth = np.stack([part.values[trial, bins][:, hidden] for trial in range(n_trials)])
            yield posterior.select(bins=bins, neurons=hidden), truth.astype(float)


def _scored_parts(model: Fitted, data: RecordingDataModule) -> Iterator[Recording]:
    if data.test is not None:
        n_trials, n_bins, n_neurons = data.test.values.shape
        yield from map(data.test.take, _groups(n_trials, n_bins * n_neurons))
        return
    windows = data.validation_windows
    # Windows that don't start their trial would be out of step with a trial-locked mean.
    aligned = windows.take(windows.starts == 0)
    if model.aligned and len(aligned.trials):
        windows = aligned
    for group in _groups(len(windows.trials), windows.size * data.train.values.shape[2]):
        batch = read_batch(data.train, windows.take(group))
        yield as_recording(
            batch.y, bin_size=data.train.bin_size, conditions=batch.conditions, inputs=batch.inputs
        )


def _groups(n_trials: int, trial_size: int) -> list[np.ndarray]:
    step = max(1, _BLOCK_VALUES // trial_size)
    return np.split(np.arange(n_trials), range(step, n_trials, step))


class _Masked:
    """A source for `StoredArray` that reads hidden neurons as NaN, so that no copy is held."""

    ndim = 3

    def __init__(self, values: Any, hidden: Bool[np.ndarray, " neuron"]) -> None:
        self.values, self.hidden, self.shape = values, hidden, values.shape
        self.dtype = np.result_type(values.dtype, np.float32)

    def __getitem__(self, key: tuple[int, slice]) -> np.ndarray:
        return np.where(self.hidden, np.float32(np.nan), self.values[key])
