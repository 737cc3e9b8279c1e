"""What an NWB file holds, and the settings that would read it."""

from pathlib import Path
from typing import Any

from pynwb import TimeSeries
from pynwb.ophys import RoiResponseSeries

from cassm_torch.data.readers.nwb.reading import has_units, open_nwb
from cassm_torch.data.readers.nwb.series import list_series
from cassm_torch.data.readers.nwb.tables import trial_tables


def describe_nwb(path: Path) -> tuple[list[str], dict[str, Any]]:
    """Lines for the user, and options of `read_nwb`. No spike or frame is read."""
    overrides: dict[str, Any] = {}
    with open_nwb(path) as nwb:
        lines = [f"NWB 2 session of {nwb.session_start_time:%Y-%m-%d}"]
        imaging, tables = list_series(nwb, RoiResponseSeries), trial_tables(nwb)
        if has_units(nwb):
            n_spikes = len(nwb.units["spike_times"].target.data)
            lines.append(f"units: {len(nwb.units):,}, with {n_spikes:,} spikes")
            lines.append(f"  columns: {', '.join(nwb.units.colnames)}")
            overrides["bin_size"] = 0.02
        elif imaging:
            overrides["series"] = next(iter(imaging))
        else:
            lines.append("There is nothing to fit: no sorted units, and no RoiResponseSeries.")
        for name, table in tables.items():
            lines.append(f"intervals {name}: {len(table):,} rows")
            lines.append(f"  columns: {', '.join(table.colnames)}")
        if nwb.invalid_times is not None:
            lines.append(f"invalid_times: {len(nwb.invalid_times):,} rows, read as NaN")
        for name, series in list_series(nwb, TimeSeries).items():
            shape = " x ".join(map(str, getattr(series.data, "shape", ())))
            rate = f" at {series.rate:g} Hz" if series.rate else ""
            lines.append(f"{type(series).__name__} {name}: {shape}{rate}")
        if "trials" not in tables:
            if choices := [name for name, table in tables.items() if len(table) > 1]:
                overrides["intervals"] = max(choices, key=lambda name: len(tables[name]))
            else:
                # Pieces leave some data to test on, which one long trial doesn't.
                overrides["window"] = 2.0 if has_units(nwb) else 30.0
    return lines, overrides
