"""CSV, TSV and whitespace tables of binned activity."""

import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cassm_torch.data.readers.layout import arrange
from cassm_torch.data.readers.text_files import read_rows, usual_width
from cassm_torch.data.recording import Recording
from cassm_torch.errors import InputError
from cassm_torch.memory import require_memory

logger = logging.getLogger(__name__)

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
_TIME = re.compile(r"(?:t|times?|timestamps?)(?:[\W_]+(s|secs?|seconds|ms|msec|milliseconds)\W*)?")
_COUNTER = re.compile(r"|#|frames?|index|bin|sample|unnamed: 0")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class Table(NamedTuple):
    values: np.ndarray
    names: list[str] | None


def read_table(
    path: Path,
    *,
    bin_size: float | None,
    window: float | None = None,
    axes: str | Sequence[str] | None = None,
    header: bool | None = None,
    time_column: str | int | bool | None = None,
    decimal: str | None = None,
) -> Recording:
    """Rows are bins and columns are neurons, unless `axes` says otherwise."""
    values, names = parse_table(path, header=header, decimal=decimal)
    if axes is not None and str(axes if isinstance(axes, str) else axes[0]).startswith("neuron"):
        if names is not None or time_column not in (None, False):
            raise InputError(f"With a row for each neuron, {path} must hold activity alone.")
        return arrange(values, axes=axes, bin_size=bin_size, window=window)
    lowered = [name.lower() for name in names or []]
    if "trial" in lowered:
        raise InputError(f"{path} has a trial column. Remove it, and set window to cut trials.")
    column = find_time_column(Table(values, names), time_column)
    aside = [i for i, name in enumerate(lowered) if _COUNTER.fullmatch(name) and i != column]
    aside = [i for i in aside if (np.diff(values[:, i]) == 1).all()]
    if aside:
        logger.warning(f"Left out column {aside[0] + 1} of {path.name}, which numbers the rows.")
    start = 0.0
    if column is not None:
        unit = _TIME.fullmatch(lowered[column]) if lowered else None
        times, step = _seconds(values[:, column], unit[1] if unit else None, bin_size)
        bins, bin_size = bins_of(times, step)
        require_memory(8 * (int(bins[-1]) + 1) * values.shape[1], "The table", "Check its times.")
        filled = np.full((bins[-1] + 1, values.shape[1]), np.nan)
        filled[bins] = values
        if len(filled) > len(values):
            logger.warning(f"{len(filled) - len(values):,} bins have no row, and are NaN.")
        values, start, aside = filled, times[0], [*aside, column]
    ids = None if names is None else np.delete(names, aside)
    values, axes = np.delete(values, aside, axis=1), axes or "time,neuron"
    return arrange(values, axes=axes, bin_size=bin_size, window=window, start=start, unit_ids=ids)


def parse_table(path: Path, *, header: bool | None = None, decimal: str | None = None) -> Table:
    """The numbers below any title and header. An empty cell is NaN."""
    rows = read_rows(path)
    first = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise InputError(
            f"{path} has no row of numbers alone; line {rows[-1][0]} starts with "
            f"{rows[-1][1][:4]}. Remove columns of text, and give times in seconds."
        )
    above, rows = rows[:first], [row for row in rows[first:] if not _is_comment(row[1])]
    width, top = usual_width(rows), rows[0][1]
    names = _header(path, above, width)
    names = None if header is False else names
    if names is None and header is None and len(top) > 3:
        counting = any(top[1:] == list(map(str, range(k, k + len(top) - 1))) for k in (0, 1, 2))
        if counting and top[0] in ("0", "1"):
            raise InputError(f"Does line {rows[0][0]} of {path} name the columns? Set header.")
        header = counting and not top[0]
    if names is None and header:
        names, rows = top, rows[1:]
    if names is not None and (len(names) < width or any(names[width:])):
        raise InputError(f"{path} has {len(names)} names for {width} columns. Name each once.")
    decimal = _decimal_mark(path, rows, decimal)
    values = np.empty((len(rows), width))
    for row, (line, cells) in zip(values, rows, strict=True):
        if (
            len(cells) < width
            and not (names and not any(names[len(cells) :]))
            or any(cells[width:])
        ):
            raise InputError(
                f"Line {line} of {path} has {len(cells)} cells, and most have {width}. "
                "If the file is truncated, copy it again; otherwise mend or remove the line."
            )
        try:
            row[:] = [_number(cell, decimal) for cell in (cells + [""] * width)[:width]]
        except ValueError:
            cell = next((cell for cell in cells if not _is_number(cell)), cells)
            raise InputError(
                f"Line {line} of {path} holds {cell!r}. Write a plain number, or leave it empty."
            ) from None
    # A delimiter at the end of each line leaves a column with neither name nor values.
    while width > 1 and names and not names[width - 1] and np.isnan(values[:, width - 1]).all():
        width -= 1
    return Table(values[:, :width], names and names[:width])


def find_time_column(table: Table, choice: str | int | bool | None = None) -> int | None:
    """The chosen column, one named like time, or a first column that rises in even steps."""
    names, width = [name.lower() for name in table.names or []], table.values.shape[1]
    if choice is False:
        return None
    if choice is not None:
        if str(choice).lower() in names:
            return names.index(str(choice).lower())
        if type(choice) is int and 0 <= choice < width:
            return choice
        raise InputError(f"time_column is {choice!r}. Give a name or a number below {width}.")
    for column, name in enumerate(names):
        if _TIME.fullmatch(name):
            return column
    steps = np.diff(table.values[:, 0])
    if width < 2 or len(steps) < 3 or not (steps > 0).all():
        return None
    if np.median(abs(steps - np.median(steps))) > 0.1 * np.median(steps):
        return None
    if (steps == 1).all():
        if names and _COUNTER.fullmatch(names[0]):
            return None
        raise InputError(
            "The first column counts up by 1. Set time_column=0 if these are seconds, "
            "time_column=False if it is a neuron, or remove it if it numbers the rows."
        )
    logger.warning("Took the first column as time. If it is a neuron, set time_column=False.")
    return 0


def bins_of(times: np.ndarray, bin_size: float | None) -> tuple[np.ndarray, float]:
    """The bin of each of some evenly spaced times, which may have gaps, and the bins' width."""
    steps = np.diff(times)
    if (bad := ~np.isfinite(times) | np.r_[False, steps <= 0]).any():
        raise InputError(
            f"The time in data row {bad.argmax() + 1} is {times[bad.argmax()]:g}. Times must rise "
            "from row to row, with none missing or repeated: mend or remove the row."
        )
    if not steps.size:
        if bin_size is None:
            raise InputError("One time doesn't give the bin size. Set bin_size, in seconds.")
        return np.zeros(1, int), bin_size
    ratios = steps / np.quantile(steps, 0.5, method="lower")
    if (ratios <= 0.5).any() or (abs(ratios - ratios.round()) > 0.35).any():
        raise InputError("The times aren't evenly spaced. Resample the data, or bin the spikes.")
    bins = np.r_[0, ratios.round().cumsum()].astype(np.int64)
    step = float(f"{(times[-1] - times[0]) / bins[-1]:.9g}")
    if bin_size is not None and not math.isclose(step, bin_size, rel_tol=0.01):
        raise InputError(
            f"bin_size is {bin_size:g} s, but the times are {step:g} s apart. Leave bin_size out."
        )
    return bins, bin_size or step


def _header(path: Path, above: list[tuple[int, list[str]]], width: int) -> list[str] | None:
    """The names in the rows above the numbers, which may also hold titles and units."""
    full = []
    for line, cells in above:
        cells = cells[1:] if cells[0] == "#" and len(cells) > width else cells
        if len(cells) < width - 1 or 2 * sum(map(bool, cells)) < max(width, 3):
            continue
        first = cells[0].lower().lstrip("# ")
        numbers = sum(map(_is_number, filter(None, cells)))
        if 2 * numbers >= width and not (_TIME.fullmatch(first) or _COUNTER.fullmatch(first)):
            raise InputError(
                f"Line {line} of {path} mixes text and numbers: {cells[:4]}. Write a plain "
                "number or nothing in each cell, or, in a header, a name."
            )
        full.append(cells)
    if len(full) > 1 and len(full[-2]) == len(full[-1]):
        names, units = full[-2], [unit.strip("[]()").lower() for unit in full[-1]]
        for column, name in enumerate(names):
            if _TIME.fullmatch(name.lower()):
                if _TIME.fullmatch(timed := f"time {units[column]}"):
                    names[column] = timed
                return names
    return full[-1] if full else None


def _seconds(
    times: np.ndarray, unit: str | None, bin_size: float | None
) -> tuple[np.ndarray, float | None]:
    if unit is not None:
        return (times / 1000 if unit.startswith("m") else times), bin_size
    step = bins_of(times, None)[1] if len(times) > 1 else 0
    if bin_size is None and step >= 5:
        raise InputError(
            f"The times are {step:g} apart, which looks like milliseconds. Set bin_size to "
            f"{step / 1000:g} if they are, or to {step:g} if they are seconds."
        )
    milliseconds = bin_size is not None and math.isclose(step / 1000, bin_size, rel_tol=0.01)
    return (times / 1000 if milliseconds else times), bin_size


def _decimal_mark(path: Path, rows: list[tuple[int, list[str]]], decimal: str | None) -> str | None:
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    commas = [(line, cell) for line, cells in rows for cell in cells if "," in cell]
    if decimal is None and commas:
        if both := next((cell for _, cell in commas if "." in cell), None):
            return max(".,", key=both.rfind)
        points = any("." in cell for _, cells in rows for cell in cells)
        if points or all(_GROUPED.fullmatch(cell) for _, cell in commas):
            raise InputError(
                f"Line {commas[0][0]} of {path} holds {commas[0][1]!r}, whose comma may mark "
                'decimals or thousands. Set decimal="," or decimal=".".'
            )
    return decimal


def _number(cell: str, decimal: str | None = None) -> float:
    if cell.lower() in _MISSING:
        return math.nan
    cell = re.sub(r"(?<=\d) (?=\d{3}(?!\d))", "", cell) if " " in cell else cell
    if decimal is not None:  # The other mark can then only group thousands.
        cell = re.sub(rf"(?<=\d)[{'.,'.replace(decimal, '')}](?=\d{{3}}(?!\d))", "", cell)
    return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))


def _is_number(cell: str) -> bool:
    try:
        _number(cell, max(".,", key=cell.rfind) if "," in cell and "." in cell else None)
    except ValueError:
        return False
    return True


def _is_data(cells: list[str]) -> bool:
    """Whether a row starts with a number, and so is neither a title nor a header."""
    filled = list(filter(None, cells))
    return _is_number(filled[0]) and 2 * sum(map(_is_number, filled)) >= len(filled)


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's errors, such as #DIV/0!, start with the same sign."""
    return cells[0].startswith("#") and not re.fullmatch(r"#[A-Z/0#]+[!?]?", cells[0])
