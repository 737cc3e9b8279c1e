"""Time a run's scores, predictions and report against its Poisson fit."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from cassm_torch import CASSM, Recording
from cassm_torch.data.datamodules import ArrayDataModule
from cassm_torch.runs.results import write_results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="an .npz of y, bin_size and, if any, behaviour and conditions")
    parser.add_argument("--decode", help="behaviour or conditions, as the setting of train")
    args = parser.parse_args()

    with np.load(args.path) as file:
        recording = Recording(
            file["y"],
            file["bin_size"].item(),
            conditions=file.get("conditions"),
            behaviour={"behaviour": file["behaviour"]} if "behaviour" in file else None,
        )
    data = ArrayDataModule(recording, test_fraction=0.25)
    start = time.perf_counter()
    model = CASSM(likelihood="poisson").fit_datamodule(data)
    fitted = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        write_results(model, data, Path(folder), {}, {"report": True, "decode": args.decode})
        fit, results = fitted - start, time.perf_counter() - fitted
    print(f"Fit {fit:.1f} s, results {results:.1f} s, ratio {results / fit:.2f}")


if __name__ == "__main__":
    main()
