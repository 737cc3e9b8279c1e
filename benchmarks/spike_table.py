"""Time of loading and binning a generated CSV of spike times, beside `pandas.read_csv` alone.

The table has a row for each spike of 300 units over an hour, on a 30 kHz clock. The units are
numbered in one file and named in the other.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import median_seconds

from cassm_torch import load_recording

N_UNITS, SECONDS, RATE = 300, 3600, 30_000


def write_table(path: Path, n_spikes: int, named: bool) -> None:
    rng = np.random.default_rng(0)
    times = np.sort(rng.integers(0, SECONDS * RATE, n_spikes)) / RATE
    units = rng.integers(0, N_UNITS, n_spikes)
    names = pd.Categorical.from_codes(units, [f"unit_{unit}" for unit in range(N_UNITS)])
    table = pd.DataFrame({"unit": names if named else units, "spike_time": times.round(6)})
    table.to_csv(path, index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spikes", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print("| Units | `pandas.read_csv` | `load_recording` | Ratio |\n|---|---|---|---|", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "spikes.csv")
        load = partial(load_recording, path, bin_size=0.02, window=2)
        for label in ("Numbered", "Named"):
            write_table(path, options.spikes, label == "Named")
            # This also warms the file cache for both.
            if (counted := np.nansum(load().values, dtype=float)) != options.spikes:
                raise SystemExit(f"{counted:,.0f} of {options.spikes:,} spikes were counted.")
            theirs, ours = (
                median_seconds(step, warm_ups=0, repeats=options.repeats)
                for step in (partial(pd.read_csv, path), load)
            )
            print(f"| {label} | {theirs:.2f} s | {ours:.2f} s | {ours / theirs:.1f} |", flush=True)


if __name__ == "__main__":
    main()
