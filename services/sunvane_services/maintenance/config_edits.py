"""Changes to one site in the text of a configuration, which keep its comments and layout."""

from collections.abc import Iterator
from typing import Any

import tomlkit


def _site_lists(tables: Any) -> Iterator[Any]:
    yield from (own.get("neighbours", []) for own in tables["site"])
    holders = [
        *tables.get("portfolio", []),
        *tables.get("token", []),
        *tables.get("market", {}).values(),
    ]
    yield from (own.get("sites", []) for own in holders)


def _id_key(entry: Any) -> str:
    return "id" if "id" in entry else "site"


def renamed(text: str, old: str, new: str) -> str:
    """The old id becomes an alias, so senders need not change."""
    tables: Any = tomlkit.parse(text)
    [site] = [own for own in tables["site"] if own["id"] == old]
    site["id"], site["aliases"] = (
        new,
        [*(own for own in site.get("aliases", []) if own != new), old],
    )
    for listed in _site_lists(tables):
        for number, entry in enumerate(listed):
            if entry == old:
                listed[number] = new
            elif not isinstance(entry, str) and entry[_id_key(entry)] == old:
                entry[_id_key(entry)] = new
    for meter in tables.get("meter", {}).values():
        if meter.get("site") == old:
            meter["site"] = new
    return tomlkit.dumps(tables)


def removed(text: str, name: str) -> str:
    tables: Any = tomlkit.parse(text)
    for listed in [*_site_lists(tables), tables["site"]]:
        for number, entry in reversed(list(enumerate(listed))):
            if (entry if isinstance(entry, str) else entry[_id_key(entry)]) == name:
                del listed[number]
    for key in [key for key, own in tables.get("meter", {}).items() if own.get("site") == name]:
        del tables["meter"][key]
    return tomlkit.dumps(tables)


def with_step(text: str, name: str, step: str) -> str:
    tables: Any = tomlkit.parse(text)
    [site] = [own for own in tables["site"] if own["id"] == name]
    site["step"] = step
    return tomlkit.dumps(tables)
