"""What a report says of a fit: its baselines, its warnings and its figures."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cassm_torch.data.datamodules import RecordingDataModule
from cassm_torch.evaluation import plots
from cassm_torch.evaluation.baselines import best_smoothing_error
from cassm_torch.evaluation.fitted import Fitted, hidden_neurons
from cassm_torch.evaluation.metrics import bits_per_spike, mean_squared_error
from cassm_torch.evaluation.plots import evenly_spaced
from cassm_torch.evaluation.plots_coverage import coverage_curve
from cassm_torch.evaluation.report.baselines import component_regression
from cassm_torch.evaluation.report.excerpt import Excerpt, scored_excerpt, training_excerpt
from cassm_torch.evaluation.report.page import Picture, Table, draw_png

_SCORED_VALUES, _SOURCE_NEURONS = 50_000, 750
_PCA_COMPONENTS, _PCA_SECONDS = 10, 0.05
_DECODED_VALUES, _N_SAMPLES = 2**18, 40
_LAST_EPOCHS, _STILL_IMPROVING = 5, 2e-4
_COVERAGE = (0.9, 0.985)  # what is tolerated of 95% intervals
_LARGE_SHARE = 0.5
_UNUSED = 0.005  # of the first latent's standard deviation


class Findings:
    """Filled step by step, so that a step that fails leaves what came before it."""

    def __init__(self, model: Fitted, data: RecordingDataModule) -> None:
        self.model, self.data = model, data
        self.cautions: list[str] = []
        self.tables: list[Table] = []
        self.pictures: list[Picture] = []

    def gather(self) -> None:
        self._training()
        scored = scored_excerpt(self.data, trial_locked=self.model.aligned)
        training = training_excerpt(self.data)
        if scored.kind == "training":
            self.cautions.append(
                "No data were set aside, so the scores are of the training data, and too good. "
                "Give more trials, or raise data.validation_fraction."
            )
        posterior = self.model.smooth(scored.recording)
        self._calibration(scored, training, posterior)
        self._actions(scored, posterior)
        self._rates(scored, posterior)
        self._structure(scored, posterior)
        self._decoding(scored, training)

    def _draw(self, name: str, caption: str, plot: Callable[..., None], *a: Any, **k: Any) -> None:
        self.pictures.append(Picture(name, caption, draw_png(plot, *a, **k)))

    def _training(self) -> None:
        history = self.model.history
        scores = [row["val_score"] for row in history]
        earlier = min(scores[:-_LAST_EPOCHS], default=np.inf)
        at_limit = len(scores) >= self.model.max_epochs
        if at_limit and (not scores or earlier - min(scores) > _STILL_IMPROVING):
            self.cautions.append(
                f"Not converged: training reached trainer.max_epochs={len(scores)} before the "
                "validation score had settled. Raise it."
            )
        if history:
            caption = f"Training. The model is that of epoch {np.argmin(scores) + 1}, the best."
            self._draw("training", caption, plots.plot_training, history)

    def _calibration(self, scored: Excerpt, training: Excerpt, posterior: Any) -> None:
        """Hide the neurons that metrics.json hides, and compare with baselines on the way."""
        y = scored.recording.values
        hidden = hidden_neurons(y.shape[2])
        observed = ~np.isnan(y).all((0, 1))
        curves: list[tuple[str, Any, np.ndarray, bool]] = []
        if (hidden & observed).any() and (~hidden & observed).any():
            targets = _some(hidden & observed, _SCORED_VALUES // y[..., 0].size)
            masked = replace(scored.recording, values=np.where(hidden, np.float32("nan"), y))
            predicted = self.model.smooth(masked).select(neurons=targets)
            sources = _some(~hidden & observed, _SOURCE_NEURONS)
            self._hidden_baselines(scored, training, predicted, sources, targets)
            curves.append(("Hidden neurons' data", predicted, y[..., targets], True))
        if scored.rates is not None:
            chosen = _some(observed, _SCORED_VALUES // y[..., 0].size)
            part, truth = posterior.select(neurons=chosen), scored.rates[..., chosen]
            errors = {
                "CASSM": mean_squared_error(part.mean, truth),
                "Smoothing, at its best width": best_smoothing_error(y[..., chosen], truth),
                "Training mean": mean_squared_error(self._mean(chosen, truth.shape), truth),
            }
            caption = f"Error against the true rates of {_extent(truth, scored)}. Lower is better."
            header = ("Denoising", "Mean squared error, (spikes/bin)²")
            self.tables.append(Table(caption, header, list(errors.items())))
            curves.append(("True rates", part, truth, False))
        for name, part, truth, predictive in curves:
            (covered,) = coverage_curve(part, truth, [0.95], predictive=predictive)
            if not _COVERAGE[0] <= covered <= _COVERAGE[1]:
                self.cautions.append(
                    f"Poorly calibrated: 95% intervals hold {covered:.1%} of the {name.lower()}, "
                    f"so they are too {'narrow' if covered < 0.95 else 'wide'}. Try more actions "
                    "or epochs, another model.likelihood, or model.smoothing=0 if it is on."
                )

        def plot(ax: Any) -> None:
            for name, part, truth, predictive in curves:
                plots.plot_calibration(ax, part, truth, predictive=predictive, label=name)

        if curves:
            caption = "Calibration. Below the dotted line, intervals are too narrow."
            if posterior.counts:
                caption += " Sparse counts are mostly noise, so they are a weak test."
            self._draw("calibration", caption, plot)

    def _hidden_baselines(
        self,
        scored: Excerpt,
        training: Excerpt,
        predicted: Any,
        sources: np.ndarray,
        targets: np.ndarray,
    ) -> None:
        y, known, counts = scored.recording.values, training.recording.values, predicted.counts
        truth = y[..., targets]
        mean = self._mean(targets, truth.shape)
        width = min(_PCA_SECONDS / predicted.bin_size, y.shape[1])
        regression = component_regression(
            known[..., sources], known[..., targets], _PCA_COMPONENTS, width
        )
        linear = regression(y[..., sources])
        predictions = {
            "CASSM": predicted.mean,
            "Smoothing and PCA": np.maximum(linear, mean / 10) if counts else linear,
            "Training mean": mean,
        }
        least = mean_squared_error(mean, truth) or np.nan
        rows = [
            (name, mean_squared_error(rates, truth) / least)
            + ((bits_per_spike(rates, truth),) if counts else ())
            for name, rates in predictions.items()
        ]
        caption = (
            f"Every fourth neuron is hidden, and predicted from the rest: {_extent(truth, scored)}."
            f" Less error and more bits are better. The regression has up to {_PCA_COMPONENTS} "
            f"components, from {_extent(known[..., sources], training)}."
        )
        header = ("Hidden neurons", "Relative error", "Bits/spike")
        self.tables.append(Table(caption, header[: 2 + counts], rows))
        if mean_squared_error(predicted.mean, truth) > least:
            self.cautions.append(
                "Hidden neurons are predicted no better than by their training mean. "
                "The neurons may share little, or the bins may be too narrow."
            )

    def _mean(self, neurons: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(self.model.training_mean[neurons], shape)

    def _actions(self, scored: Excerpt, posterior: Any) -> None:
        model, y = self.model, scored.recording.values
        # Padding is forecast, and its variance says nothing of the actions.
        bins = ~np.isnan(y).all(2).any(0)
        share = posterior.select(bins=bins if bins.any() else None).projection_share
        rows: list[tuple[str, str | float]] = [("Actions", model.n_actions)]
        rows.append(("Variance due to the projection", f"{share:.0%}"))
        caption = "The share of the posterior variance that is signal which the actions miss."
        self.tables.append(Table(caption, ("Computation", "Value"), rows))
        # Free loadings switch off the columns they don't need, and more would go the same way.
        spread = posterior.latents.std((0, 1))
        spare = model.free_loadings and spread[-1] < _UNUSED * spread[0]
        if spare:
            rows.append(("Latents in use", int((spread >= _UNUSED * spread[0]).sum())))
        elif share > _LARGE_SHARE and model.n_actions < y.shape[2]:
            self.cautions.append(
                f"Too few actions, perhaps: {share:.0%} of the posterior variance is signal that "
                f"the {model.n_actions} actions miss. `cassm-torch actions` shows whether more "
                "would help. They can't where each neuron has activity of its own."
            )

    def _rates(self, scored: Excerpt, posterior: Any) -> None:
        y, ids = scored.recording.values, self.data.train.unit_ids
        trial = int((~np.isnan(y)).sum((1, 2)).argmax())
        spread = np.ma.masked_invalid(y[trial]).std(0).filled(0)
        order = np.argsort(spread)[-max(1, int(np.count_nonzero(spread))) :]
        for name, rank in (("lively", 0.95), ("typical", 0.5)):
            neuron = int(order[int(rank * len(order))])
            self._draw(
                f"{name} neuron",
                f"A {name} neuron, {neuron if ids is None else ids[neuron]}, in the {scored.kind} "
                "data. The band is for the noise-free activity, so data may lie outside it.",
                plots.plot_rates,
                posterior,
                y,
                trial=trial,
                neuron=neuron,
                truth=scored.rates,
            )

    def _structure(self, scored: Excerpt, posterior: Any) -> None:
        recording, loadings = scored.recording, self.model.loadings
        seen = ~np.isnan(recording.values).all(2, keepdims=True)
        latents = np.where(seen, posterior.latents, np.nan)
        caption = f"The first latents in the {scored.kind} data. A dot marks each start."
        self._draw("latents", caption, plots.plot_latents, latents, recording.conditions)
        spread = np.nanstd(latents, (0, 1))
        caption = "Loadings, times each latent's standard deviation. Blank columns are unused."
        self._draw("loadings", caption, plots.plot_loadings, loadings * spread)
        given = self.data.train.locations
        if (points := self.model.coordinates if given is None else given) is not None:
            self._draw(
                "coordinates",
                f"Neurons at their {'learned coordinates' if given is None else 'locations'}.",
                plots.plot_coordinates,
                points,
                loadings[:, 0],
                unit="lengthscales" if given is None else "data units",
                label="Loading on latent 1 (a.u.)",
            )

    def _decoding(self, scored: Excerpt, training: Excerpt) -> None:
        # Samples are joint over all neurons, however few are decoded from.
        if not scored.behaviour or scored.recording.values[0].size > _DECODED_VALUES:
            return
        name, measured = next(iter(scored.behaviour.items()))
        neurons = evenly_spaced(scored.recording.values.shape[2], _SOURCE_NEURONS)
        rates = self.model.smooth(training.recording).select(neurons=neurons).mean
        n_actions = self.model.n_actions
        decode = component_regression(rates, training.behaviour[name][..., :1], n_actions)
        trial = self.model.smooth(scored.recording.take([0])).select(neurons=neurons)
        self._draw(
            "decoding",
            f"The first channel of {name}, decoded linearly from {_N_SAMPLES} posterior samples. "
            "The band leaves out the decoder's own error.",
            plots.plot_decoding,
            decode(trial.sample(_N_SAMPLES)[:, 0])[..., 0],
            measured[0, :, 0],
            bin_size=trial.bin_size,
            label=f"{name[:24]} (data units)",
        )


def _some(mask: np.ndarray, most: int) -> np.ndarray:
    return np.flatnonzero(mask)[evenly_spaced(int(mask.sum()), max(1, most))]


def _extent(values: np.ndarray, excerpt: Excerpt) -> str:
    n_trials, n_bins, n_neurons = values.shape
    return f"{n_neurons} neurons in {n_trials} × {n_bins} bins of {excerpt.kind} data"
