"""Time the models that users get, each beside its yardstick in the same run. Prints a table.

The floor is the two data products that any step needs. Data are 16 trials of 100 bins.
"""

import argparse
from collections.abc import Iterator

import numpy as np
import torch
from step import time_floor
from tables import print_table
from timing import median_seconds

from cassm_torch import CASSM
from cassm_torch.data.lorenz import simulate_lorenz
from cassm_torch.data.population import Population


def seconds(work, repeats: int = 3) -> float:
    return median_seconds(work, warm_ups=1, repeats=repeats)


def against_the_floor(n_neurons: int) -> Iterator[tuple[str, float]]:
    y = torch.from_numpy(simulate_lorenz(n_neurons, n_conditions=2).train.values)
    model, floor = CASSM(max_epochs=0).fit(y, 0.02), time_floor(y, 9)
    name = f"{model.module.settings.likelihood}, {n_neurons:,} neurons, over the floor"
    yield f"A step, {name}", seconds(lambda: model.loss(y).backward()) / floor
    yield f"`smooth(y).mean`, {name}", seconds(lambda: model.smooth(y).mean, 1) / floor


def against_easier_data() -> Iterator[tuple[str, float]]:
    y = Population(100, 20_000).counts([0])
    cut = y.reshape(200, 100, 100)
    model = CASSM(max_epochs=1).fit(cut[:32], 0.02)
    long, short = (seconds(lambda data=data: model.smooth(data).mean, 1) for data in (y, cut))
    yield "Smoothing one trial of 20,000 bins, over 200 trials of 100", long / short

    y = Population(1000, 100).counts(range(16))
    y = y + np.random.default_rng(0).normal(size=y.shape).astype(y.dtype)
    model = CASSM(likelihood="gaussian", traces="off", max_epochs=1).fit(y, 0.02)
    gappy = np.where(np.random.default_rng(1).random(y.shape) < 0.05, np.nan, y)
    slow, fast = (seconds(lambda data=data: model.smooth(data).mean) for data in (gappy, y))
    yield "Gaussian smoothing of 1,000 neurons with 5% scattered NaN, over none", slow / fast


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--neurons", type=int, default=10_000)
    measures = against_the_floor(parser.parse_args().neurons), against_easier_data()
    print_table(
        {"Work": name, "Ratio": f"{ratio:.1f}"} for rows in measures for name, ratio in rows
    )
