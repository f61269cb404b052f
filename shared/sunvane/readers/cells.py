"""Numbers from the cells of a table."""

import math
import re
from decimal import Decimal

from sunvane.errors import InputError, shown

MISSING = {"", "-", "--", "na", "n/a", "#n/a", "n/e", "nan", "null", "none"}


class NotNumberError(InputError):
    """A cell holds text."""


def number(cell: object, decimal: str | None = ".") -> float | None:
    """A finite number, or None for a missing one. `decimal` is the table's mark, if it shows one."""
    if cell is None:
        return None
    if isinstance(cell, str):
        try:
            value = float(cell) if decimal == "." and "_" not in cell else _spelt(cell, decimal)
        except ValueError:
            value = _spelt(cell, decimal)
    elif isinstance(cell, int | float | Decimal) and not isinstance(cell, bool):
        value = float(cell)
    else:
        raise NotNumberError(f"{shown(cell)} is not a number")
    if math.isinf(value):
        raise InputError(f"{shown(cell)} is not a finite number")
    return None if value != value else value


def _spelt(cell: str, decimal: str | None) -> float:
    text = cell.strip().replace("−", "-")
    if text.lower() in MISSING:
        return math.nan
    text = re.sub(r"(?<=\d)[ '’\u00a0\u202f](?=\d{3}(?!\d))", "", text)
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", text) and (
        decimal is None or (decimal == "." and "," in text)
    ):
        raise InputError(
            f"{shown(cell)} may have a decimal or a thousands mark; write it with a decimal "
            "point, no thousands mark, and commas between the columns"
        )
    if "." in text and "," in text:
        mark = max(".,", key=text.rfind)
    elif decimal == ",":
        mark = ","
    else:
        mark = "," if text.count(",") == 1 else "."
    thousands = "." if mark == "," else ","
    grouped = rf"[-+]?[1-9]\d{{0,2}}(\{thousands}\d{{3}})+(\{mark}\d*)?"
    if re.fullmatch(grouped, text):
        text = text.replace(thousands, "")
    elif thousands in text:
        raise NotNumberError(f"{shown(cell)} is not a number with {mark!r} as its decimal mark")
    try:
        if "_" not in text:
            return float(text.replace(",", "."))
    except ValueError:
        pass
    raise NotNumberError(f"{shown(cell)} is not a number")
