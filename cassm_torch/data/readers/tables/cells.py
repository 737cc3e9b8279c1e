"""Numbers as people and spreadsheets write them."""

import math
import re

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none"}


def number(cell: str, decimal: str | None = None) -> float:
    if cell.lower() in MISSING:
        return math.nan
    if "_" in cell:  # Python would read the name 3_1 as 31.
        raise ValueError(cell)
    cell = re.sub(r"(?<=\d) (?=\d{3}(?!\d))", "", cell) if " " in cell else cell
    if decimal is not None:  # The other mark can then only group thousands.
        cell = re.sub(rf"(?<=\d)[{'.,'.replace(decimal, '')}](?=\d{{3}}(?!\d))", "", cell)
    return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))


def is_number(cell: str) -> bool:
    try:
        number(cell, max(".,", key=cell.rfind) if "," in cell and "." in cell else None)
    except ValueError:
        return False
    return True
