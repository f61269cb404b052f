"""Numbers, names and quality marks from the cells of a table."""

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from fnmatch import fnmatchcase

from sunvane.core.errors import InputError, shown
from sunvane.readers.settings import setting

MISSING = {"", "-", "--", "---", "–", "—", "nan", "null", "none", "no data", "unavailable"}
MISSING |= {"unknown", "n.a.", "n/v", "#nv", "na", "n/a", "#n/a", "n/e", "nd", "n/d"}
_NUMBERS = (float, int, Decimal)
_QUALITY = re.compile(
    r"(?:data|opc|value|(.+?))??[ _.:-]*(?:quality|qualität|qualité|status)[ _]?(?:code|flag)?",
    re.I,
)
_BAD = re.compile(r"(?i:bad|invalid|ungültig)(?:(?:[A-Z_:,]| ?[-(\[]| (?i:input|quality|data)).*)?")


class NotNumberError(InputError):
    """A cell holds text."""


class AmbiguousNumberError(InputError):
    """A mark may be for decimals or for thousands."""


_UNAMBIGUOUS = re.compile(
    r"[-+]?(?:0([.,])\d+|\d{1,30}([.,])(?:\d{1,2}|\d{4,})|\d{4,30}([.,])\d+"
    r"|\d{1,3}(?:[., \u00a0\u202f]\d{3}){1,5}([.,])\d+)"
)


def decimal_mark(cells: Iterable[object]) -> str | None:
    """The decimal mark, as shown by the first number in which it cannot be a thousands mark."""
    for cell in cells:
        if isinstance(cell, str) and (match := _UNAMBIGUOUS.fullmatch(cell.strip())):
            mark = match[match.lastindex or 0]
            return mark if cell.count(mark) == 1 else {".": ",", ",": "."}[mark]
    return None


def mark_by_style(cells: Iterable[object]) -> str | None:
    """The decimal mark of one column, if it has both 341 and 2,400.

    A writer of decimals would have padded the first or trimmed the second.
    """
    texts = {cell.strip() for cell in cells if isinstance(cell, str)}
    marks = {text[-4] for text in texts if re.fullmatch(r"[1-9]\d{0,2}[.,]\d\d0", text)}
    if len(marks) == 1 and any(re.fullmatch(r"[1-9]\d\d", text) for text in texts):
        return "." if "," in marks else ","
    return None


def is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return bool(
            re.fullmatch(r"[-+−]?[.,]?\d[\d.,'’ \u00a0\u202f]*(?:[eE][-+]?\d+)?", cell.strip())
        )
    return isinstance(cell, _NUMBERS) and not isinstance(cell, bool)


def number(cell: object, decimal: str | None = ".") -> float | None:
    """A finite number, or None for a missing one. `decimal` is the table's mark, if it shows one."""
    if cell is None:
        return None
    if isinstance(cell, str):
        try:
            value = float(cell) if decimal == "." and "_" not in cell else _localized(cell, decimal)
        except ValueError:
            value = _localized(cell, decimal)
    elif isinstance(cell, _NUMBERS) and not isinstance(cell, bool):
        value = float(cell)
    else:
        raise NotNumberError(f"{shown(cell)} is not a number")
    if math.isinf(value):
        raise InputError(f"{shown(cell)} is not a finite number")
    return None if value != value else value


def _localized(cell: str, decimal: str | None) -> float:
    text = cell.strip().replace("−", "-")
    if re.fullmatch(r"[\uff0b-\uff19]+", text):  # full-width digits and marks
        text = unicodedata.normalize("NFKC", text)
    if text.lower() in MISSING:
        return math.nan
    text = re.sub(r"(?<=\d)[ '’\u00a0\u202f](?=\d{3}(?!\d))", "", text)
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", text) and decimal is None:
        raise AmbiguousNumberError(
            f"{shown(cell)} may have a decimal or a thousands mark; {setting('decimal')}"
        )
    if "." in text and "," in text:
        mark = max(".,", key=text.rfind)
    elif decimal == ",":
        mark = ","
    else:
        mark = decimal or ("," if text.count(",") == 1 else ".")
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


def number_unless(cell: object, decimal: str | None, missing: tuple[str, ...]) -> float | None:
    """As `number`, with the user's own marks for no value. -9999 also stands for -9999.0."""
    if missing and str(cell).strip() in missing:
        return None
    value = number(cell, decimal)
    return None if missing and value is not None and f"{value:.15g}" in missing else value


def name_in(cell: object) -> str:
    """A cell as a name, with accents composed, which macOS stores apart from their letters."""
    return unicodedata.normalize("NFC", str("" if cell is None else cell).strip())


def matches(cell: object, pattern: str) -> bool:
    """Whether a cell is the value of a `where` setting, in which `*` stands for any text."""
    return fnmatchcase(name_in(cell), name_in(pattern).replace("[", "[[]"))


def quality_of(column: str) -> str | None:
    """For a column of quality marks, the name of what it marks, or "" for its whole row."""
    match = _QUALITY.fullmatch(column)
    return match and (match[1] or "").lower()


def is_marked_bad(cell: object) -> bool:
    """Whether a quality mark says that a value was not measured, as OPC's Bad and its kinds do."""
    return isinstance(cell, str) and bool(_BAD.fullmatch(cell.strip()))
