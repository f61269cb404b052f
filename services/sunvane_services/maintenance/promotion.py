"""Makes a model official in the text of a configuration, which keeps its comments and layout."""

from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import Table

from sunvane.config import Config, parse_config
from sunvane.core.errors import InputError, shown


def promoted(text: str, path: Path, model: str, sites: list[str] | None) -> str:
    """With `model` official at these sites, or with None at all sites and those added later.

    Each site keeps its models in their order. So nothing is refitted, and the model that was
    official goes on running and can be promoted back.
    """
    before = parse_config(text, path)
    tables: Any = tomlkit.parse(text)
    if sites is None:
        _set(tables.setdefault("forecast", tomlkit.table()), "official", model)
    written = tables.get("site", [])  # the sites file's rows follow these
    for table in written:
        if "official" in table if sites is None else table["id"] in sites:
            _set(table, "official", model)
    after = parse_config(tomlkit.dumps(tables), path)
    _check_sites_file(before, after, len(written), model, sites)
    for table, old, new in zip(written, before.site, after.site, strict=False):
        running = before.models_of(old)
        if after.models_of(new)[: len(running)] != running:
            _set(table, "models", running)
    return tomlkit.dumps(tables)


def _check_sites_file(
    before: Config, after: Config, first: int, model: str, sites: list[str] | None
) -> None:
    """Refuse if one of its rows would have to change, and say how."""
    if not before.sites_file:
        return
    chosen = set(before.sites if sites is None else sites)
    for old, new in zip(before.site[first:], after.site[first:], strict=True):
        running = before.models_of(old)
        keeps_models = after.models_of(new)[: len(running)] == running
        if old.id in chosen and not (keeps_models and after.official_of(new) == model):
            raise InputError(
                f"{before.sites_file.path}: this command edits no sites file. In the row of "
                f"{shown(old.id)} and those like it, set official to {model}, and models to "
                f"{'|'.join(running)} so that those keep running"
            )


def _set(table: Any, key: str, value: object) -> None:
    """A new key goes before the comments that end a table, since they are about the next one."""
    body, trailing = table.value.body if isinstance(table, Table) else [], []
    while body and body[-1][0] is None:
        trailing.append(body.pop())
    table[key] = value
    body.extend(reversed(trailing))
