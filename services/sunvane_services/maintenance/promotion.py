"""Makes a model official in the text of a configuration, which keeps its comments and layout."""

from pathlib import Path
from typing import Any

import tomlkit

from sunvane.config import parse_config


def promoted(text: str, path: Path, model: str, sites: list[str] | None) -> str:
    """With `model` official at these sites, or with None at all sites and those added later.

    Each site keeps its models in their order. So nothing is refitted, and the model that was
    official goes on running and can be promoted back.
    """
    before = parse_config(text, path)
    tables: Any = tomlkit.parse(text)
    if sites is None:
        tables.setdefault("forecast", {})["official"] = model
    for table in tables["site"]:
        if "official" in table if sites is None else table["id"] in sites:
            table["official"] = model
    after = parse_config(tomlkit.dumps(tables), path)
    for table, old, new in zip(tables["site"], before.site, after.site, strict=True):
        running = before.models_of(old)
        if after.models_of(new)[: len(running)] != running:
            table["models"] = running
    return tomlkit.dumps(tables)
