"""Loading `sunvane.toml`, with errors that name the file, the place and the cause."""

import codecs
import os
import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import (
    ValidationError,
)

from sunvane.config.root import Config
from sunvane.core.errors import InputError, describe_error
from sunvane.core.site import Settings

S = TypeVar("S", bound=Settings)

MAX_BYTES = 64 << 20


def secret(variable: str, setting: str) -> str:
    """A secret from the environment, which `setting` makes necessary."""
    if not (value := os.environ.get(variable)):
        raise InputError(f"{setting} needs the environment variable {variable}")
    return value


def config_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise InputError(f"{path}: larger than the limit of {MAX_BYTES >> 20} MiB")
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return re.sub("\r\n?", "\n", data.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8; save the file as UTF-8") from None


def parse_config(text: str, path: Path) -> Config:
    """As if it were the file at `path`."""
    try:
        tables = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    return validated(Config, tables, f"{path}: ", path.resolve().parent)


def load_config(path: str | Path) -> Config:
    """Read and check a configuration. Paths in it are relative to the file."""
    return parse_config(config_text(Path(path)), Path(path))


def validated(kind: type[S], tables: dict[str, Any], origin: str = "", folder: Path = Path()) -> S:
    try:
        return kind.model_validate(tables, context={"folder": folder})
    except ValidationError as error:
        # A list whose only item is wrong is also reported as too short, which would mislead.
        found = [e for e in error.errors() if e["type"] != "too_short"] or error.errors()
        raise InputError(
            "\n".join(origin + describe_error(e, tables) for e in found[:10])
        ) from None
