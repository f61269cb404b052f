"""Makes a model official in the text of a configuration, which keeps its comments and layout."""

from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import Table

from sunvane.config import parse_config


def promoted(text: str, path: Path, model: str, sites: list[str] | None) -> str:
    """With `model` official at these sites, or with None at all sites and those added later.

    Each site keeps its models in their order. So nothing is refitted, and the model that was
    official goes on running and can be promoted back.
    """
    before = parse_config(text, path)
    tables: Any = tomlkit.parse(text)
    if sites is None:
        _set(tables.setdefault("forecast", tomlkit.table()), "official", model)
    for table in tables["site"]:
        if "official" in table if sites is None else table["id"] in sites:
            _set(table, "official", model)
    after = parse_config(tomlkit.dumps(tables), path)
    for table, old, new in zip(tables["site"], before.site, after.site, strict=True):
        running = before.models_of(old)
        if after.models_of(new)[: len(running)] != running:
            _set(table, "models", running)
    return tomlkit.dumps(tables)


def _set(table: Any, key: str, value: object) -> None:
    """A new key goes before the comments that end a table, since they are about the next one."""
    body, trailing = table.value.body if isinstance(table, Table) else [], []
    while body and body[-1][0] is None:
        trailing.append(body.pop())
    table[key] = value
    body.extend(reversed(trailing))
