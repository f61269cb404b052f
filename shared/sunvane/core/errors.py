"""The error for anything that a user can put right."""

import difflib
from collections.abc import Collection
from typing import Any

from pydantic_core import ErrorDetails


class InputError(ValueError):
    """Bad input or configuration. The text names the file, the place and the cause."""


def shown(value: object, length: int = 60) -> str:
    """A user's value, quoted and cut short for an error message."""
    text = repr(value)
    return text if len(text) <= length else text[: length - 1] + "…"


def require_known(what: str, name: str, known: Collection[str]) -> None:
    """Raise InputError, with the closest known name, unless `name` is in `known`."""
    if name not in known:
        close = difflib.get_close_matches(name[:100], list(known)[:200], n=1)
        names = ", ".join(list(known)[:20]) or "none"
        hint = f"did you mean {shown(close[0])}?" if close else f"known: {names}"
        raise InputError(f"unknown {what} {shown(name)}; {hint}")


def describe_error(error: ErrorDetails, tables: dict[str, Any]) -> str:
    """One of pydantic's errors as `place: cause`, with sites and portfolios named by their ids."""
    place = [str(part) for part in error["loc"]]
    match error["loc"]:
        case ("site" | "portfolio" as kind, int(index), *_):
            table = tables[str(kind)][index]
            name = table.get("id") if isinstance(table, dict) else None
            place[:2] = [f"{kind} {shown(name) if name else index + 1}"]
    cause = {
        "extra_forbidden": "unknown setting; see docs/configuration.md",
        "missing": "this setting is required",
        "value_error": error["msg"].removeprefix("Value error, "),
    }.get(error["type"], f"{error['msg']}, not {shown(error['input'])}")
    return f"{'.'.join(place)}: {cause}" if place else cause
