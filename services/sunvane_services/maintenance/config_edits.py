"""Changes to one site in the text of a configuration, which keep its comments and layout."""

from collections.abc import Iterator
from typing import Any

import tomlkit


def _schedules(tables: Any) -> list[Any]:
    return [market.get("schedule", {}) for market in tables.get("market", {}).values()]


def _by_site(tables: Any) -> list[Any]:
    """The tables whose keys are site ids."""
    limits = (market.get("position_limit") for market in tables.get("market", {}).values())
    codes = (schedule.get("site") for schedule in _schedules(tables))
    return [table for table in (*limits, *codes) if isinstance(table, dict)]


def _site_lists(tables: Any) -> Iterator[Any]:
    yield from (table.get("neighbours", []) for table in tables["site"])
    holders = [
        *tables.get("portfolio", []),
        *tables.get("token", []),
        *tables.get("market", {}).values(),
        *_schedules(tables),
    ]
    yield from (table.get("sites", []) for table in holders)


def _id_key(entry: Any) -> str:
    return "id" if "id" in entry else "site"


def renamed(text: str, old: str, new: str) -> str:
    """The old id becomes an alias, so senders need not change."""
    tables: Any = tomlkit.parse(text)
    [site] = [table for table in tables["site"] if table["id"] == old]
    site["id"] = new
    site["aliases"] = [*(alias for alias in site.get("aliases", []) if alias != new), old]
    for entries in _site_lists(tables):
        for number, entry in enumerate(entries):
            if entry == old:
                entries[number] = new
            elif not isinstance(entry, str) and entry[_id_key(entry)] == old:
                entry[_id_key(entry)] = new
    for meter in tables.get("meter", {}).values():
        if meter.get("site") == old:
            meter["site"] = new
    for table in _by_site(tables):
        if old in table:
            table[new] = table.pop(old)
    return tomlkit.dumps(tables)


def removed(text: str, name: str) -> str:
    tables: Any = tomlkit.parse(text)
    for entries in [*_site_lists(tables), tables["site"]]:
        for number, entry in reversed(list(enumerate(entries))):
            if (entry if isinstance(entry, str) else entry[_id_key(entry)]) == name:
                del entries[number]
    for key in [key for key, meter in tables.get("meter", {}).items() if meter.get("site") == name]:
        del tables["meter"][key]
    for table in _by_site(tables):
        table.pop(name, None)
    return tomlkit.dumps(tables)


def with_step(text: str, name: str, step: str) -> str:
    tables: Any = tomlkit.parse(text)
    [site] = [table for table in tables["site"] if table["id"] == name]
    site["step"] = step
    return tomlkit.dumps(tables)
