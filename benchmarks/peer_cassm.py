"""Fit `cassm` 0.2.0, and save its smoothed signal. paper_spikes.py runs this in .venv-peers."""

import argparse

import numpy as np
import torch
from cassm.models import CASSM


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="a .npz file with train and test: (trial, time, neuron)")
    parser.add_argument("output", help="the .npz file to write")
    parser.add_argument("--actions", type=int, required=True)
    parser.add_argument("--bin-size", type=float, required=True)
    parser.add_argument("--epochs", type=int, required=True)
    args = parser.parse_args()

    torch.manual_seed(0)
    data = {name: 2 * np.sqrt(counts + 3 / 8) for name, counts in np.load(args.data).items()}
    centre = data["train"].mean((0, 1))
    data = {name: torch.from_numpy(values - centre).float() for name, values in data.items()}
    _, n_bins, n_neurons = data["train"].shape
    model = CASSM(args.actions, n_neurons, n_bins, torch.device("cpu"), args.bin_size)
    with torch.no_grad():
        model.belief_initial_state.zero_()  # It starts as uninitialised memory.
    optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(args.epochs):
        for rows in torch.randperm(len(data["train"])).split(16):
            optimiser.zero_grad()
            model(data["train"][rows]).backward()
            optimiser.step()
    with torch.no_grad():
        # The state holds each neuron's signal, and then its derivative.
        signal = {name: model.rts_smoother(y)[0][..., ::2].numpy() for name, y in data.items()}
    np.savez(args.output, **signal)


if __name__ == "__main__":
    main()
