"""Draw the README's picture, readme.png, beside this file."""

from pathlib import Path

from matplotlib.figure import Figure

from cassm_torch import CASSM
from cassm_torch.data.lorenz import simulate_lorenz
from cassm_torch.evaluation.plots import plot_latents, plot_rates

data = simulate_lorenz(n_neurons=100)
posterior = CASSM().fit(data.train).smooth(data.test)

figure = Figure(figsize=(11, 3.1), layout="constrained")
counts, rates, latents = figure.subplots(1, 3, width_ratios=[1, 1.25, 1])
trial = data.test.values[0].T
extent = (0, trial.shape[1] * data.test.bin_size, 0, len(trial))
image = counts.imshow(trial, cmap="Greys", vmax=6, aspect="auto", origin="lower", extent=extent)
figure.colorbar(image, label="Spikes per bin", extend="max")
counts.set(title="Simulated counts of one trial", xlabel="Time (s)", ylabel="Neuron")
plot_rates(rates, posterior, data.test.values, truth=data.test_rates)
rates.set_title("The rate of its first neuron")
plot_latents(latents, posterior.latents, data.test_conditions)
latents.set_title("Latents of all test trials")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=120)
