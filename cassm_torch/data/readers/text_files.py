"""Text and rows of cells, as editors and spreadsheets save them."""

import codecs
import csv
import logging
import re
import unicodedata
from collections import Counter
from pathlib import Path

from cassm_torch.errors import InputError

logger = logging.getLogger(__name__)


def read_lines(path: Path, *, holds_names: bool = True) -> list[str]:
    """Decoded by the byte-order mark, or else as UTF-8, or else as Windows-1252.

    The last is a guess. Numbers don't depend on it, so it is logged only for a file with names.
    """
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Can't read {path} ({error}). Check its permissions.") from None
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
        if holds_names and "\0" not in text:
            word = next((x for x in re.split(r"[ \t\r\n,;|]", text) if not x.isascii()), "")
            logger.warning(
                f"{path} isn't UTF-8, and was read as Windows-1252. If names such as {word[:40]!r} "
                "are garbled, save it again as UTF-8."
            )
    if "\0" in text:
        raise InputError(f"{path} is binary or damaged, not text. Save it again as UTF-8 text.")
    text = unicodedata.normalize("NFKC", text)  # full-width digits and no-break spaces
    return re.split(r"\r\n|\r|\n", text.rstrip("\x1a"))


def read_rows(path: Path) -> list[tuple[int, list[str]]]:
    """The line number and trimmed cells of each row that holds anything."""
    lines = read_lines(path)
    sample = [line.strip(" ") for line in lines if line.strip() and line[0] != "#"][-50:]
    # Commas come last, since they may be decimal marks.
    marks = (mark for mark in "\t;|," if 2 * sum(mark in line for line in sample) > len(sample))
    delimiter = next(marks, " ")
    if delimiter == "," and all(re.fullmatch(r"\S+(?<!,)( +[^\s,]+,?\d+)+", x) for x in sample[1:]):
        delimiter = " " if len(sample) > 1 else ","
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    rows = []
    for number, line in enumerate(lines, 1):
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"Line {number} of {path} isn't a row of a table: {error}.") from None
        cells = [cell.strip() for cell in cells]
        if any(cells):
            rows.append((number, cells))
    if not rows:
        raise InputError(f"{path} is empty. Copy or save it again.")
    return rows


def usual_width(rows: list[tuple[int, list[str]]]) -> int:
    counts = Counter(len(cells) for _, cells in rows)
    return max(counts, key=lambda width: (counts[width], width))
