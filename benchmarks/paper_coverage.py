"""Table 1 of the CASSM paper: how often do 95% intervals hold the true rate?"""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from paper_setup import METHODS, affordable, build, main, style
from protocols import score_lorenz
from scipy.stats import sem
from tables import print_table


class Size(NamedTuple):
    neurons: tuple[int, ...]
    most_exact: int
    epochs: int
    n_seeds: int = 5


SIZES = {
    "small": Size((100,), 100, 10),
    "medium": Size((100, 1000), 100, 50),
    "full": Size((100, 1000, 10_000), 1000, 50),
}


def measure(method: str, n_neurons: int, size: Size) -> np.ndarray:
    """The coverages and the relative errors. A seed draws both the data and the model."""
    scores = [
        score_lorenz(build(method, max_epochs=size.epochs, seed=seed), n_neurons, seed=seed)
        for seed in range(size.n_seeds)
    ]
    return np.transpose([(score.coverage, score.relative_error) for score in scores])


def run(size: Size) -> Figure:
    results = {
        (n_neurons, method): measure(method, n_neurons, size)
        for n_neurons in size.neurons
        for method in affordable(n_neurons, size.most_exact)
    }
    print_table(
        {
            "Neurons": f"{n_neurons:,}",
            "Model": method,
            "Coverage": f"{covered.mean():.3f} ± {sem(covered):.3f}",
            "Relative error": f"{error.mean():.3f} ± {sem(error):.3f}",
        }
        for (n_neurons, method), (covered, error) in results.items()
    )
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    ax = figure.subplots()
    for (n_neurons, method), (covered, _) in results.items():
        index = list(METHODS).index(method)
        place = size.neurons.index(n_neurons) + 0.2 * (index - 1.5)
        label = method if n_neurons == size.neurons[0] else None
        spread = np.linspace(-0.04, 0.04, len(covered))
        ax.plot(place + spread, covered, ls="", label=label, **style(index))
    ax.axhline(0.95, color="k", ls="--", lw=1, label="Nominal")
    ax.set_xticks(range(len(size.neurons)), [f"{n:,}" for n in size.neurons])
    ax.set(xlabel="Neurons (one point for each seed)", ylabel="Share of true rates covered")
    figure.legend(loc="outside right center")
    return figure


if __name__ == "__main__":
    main("coverage", __doc__, SIZES, run)
