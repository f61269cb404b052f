"""Loading `sunvane.toml`, with errors that name the file, the place and the cause."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from sunvane.config.root import Config
from sunvane.core.errors import InputError, describe_error
from sunvane.core.site import Settings
from sunvane.core.text import to_text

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
        return re.sub("\r\n?", "\n", to_text(data))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8; save the file as UTF-8") from None


def parse_config(text: str, path: Path) -> Config:
    """Check the text of a configuration, as if it were the file at `path`."""
    try:
        tables = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    return validated(Config, tables, f"{path}: ", path.resolve().parent)


def load_config(path: str | Path) -> Config:
    """Read and check a configuration. Paths in it are relative to the file.

    Raises:
        InputError: With the file, the setting and the cause of up to ten mistakes.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     path = Path(folder, "sunvane.toml")
        ...     _ = path.write_text('site = [{ id = "hill", kind = "wind", capacity = 4.2 }]')
        ...     load_config(path).sites["hill"].capacity
        4.2
    """
    return parse_config(config_text(Path(path)), Path(path))


def validated(kind: type[S], tables: dict[str, Any], origin: str = "", folder: Path = Path()) -> S:
    try:
        return kind.model_validate(tables, context={"folder": folder})
    except ValidationError as error:
        # A list whose only item is wrong is also reported as too short, which would mislead.
        errors = [e for e in error.errors() if e["type"] != "too_short"] or error.errors()
        lines = [origin + describe_error(e, tables) for e in errors[:10]]
        raise InputError("\n".join(lines)) from None
