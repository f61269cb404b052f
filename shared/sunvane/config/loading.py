"""Loading `sunvane.toml`, with errors that name the file, the place and the cause."""

import os
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from sunvane.config.root import Config
from sunvane.config.sites_file import MAX_ERRORS, SiteRow, SitesFile, site_rows
from sunvane.core.errors import InputError, describe_error, shown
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


class ConfigFiles(NamedTuple):
    """The text of a configuration, and the sites file that it names, if it names one."""

    text: str
    sites: bytes | None = None


class _SitesFileOnly(Settings, extra="ignore"):
    sites_file: SitesFile | None = None


def _tables(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def parse_part(kind: type[S], text: str, path: Path) -> S:
    """Some tables of a configuration, without checking the others."""
    return validated(kind, _tables(text, path), f"{path}: ", path.resolve().parent)


def sites_file_in(text: str, path: Path) -> SitesFile | None:
    return parse_part(_SitesFileOnly, text, path).sites_file


def config_files(path: Path) -> ConfigFiles:
    sites_file = sites_file_in(text := config_text(path), path)
    return ConfigFiles(text, sites_file.read() if sites_file else None)


def parse_config(text: str, path: Path, sites: bytes | None = None) -> Config:
    """Check the text of a configuration, as if it were the file at `path`.

    `sites` stands for the content of its sites file, which is otherwise read.
    """
    tables, origin, folder = _tables(text, path), f"{path}: ", path.resolve().parent
    sites_file = validated(_SitesFileOnly, tables, origin, folder).sites_file
    if not sites_file or not isinstance(written := tables.get("site", []), list):
        return validated(Config, tables, origin, folder)
    rows = site_rows(sites_file.read() if sites is None else sites, sites_file)
    tables["site"] = [*written, *(row.table for row in rows)]

    def describe(error: ErrorDetails) -> str:
        return _in_row(error, rows, len(written)) or origin + describe_error(error, tables)

    return _validated(Config, tables, folder, describe)


def _in_row(error: ErrorDetails, rows: list[SiteRow], first: int) -> str | None:
    """The error with its row and column, if it is about a site of the sites file."""
    cause = describe_error({**error, "loc": ()}, {})
    match error["loc"]:
        case ("site", int(index), column, *_) if index >= first:
            cause = "it is empty" if error["type"] == "missing" else cause
            return f"{rows[index - first].place}, column {column}: {cause}"
        case ("site", int(index)) if index >= first:
            return _in_column(rows[index - first], cause)
        case ():  # a check of the whole, which names the site
            for row in reversed(rows):
                if cause.startswith(site := f"site {shown(row.table['id'])}: "):
                    return _in_column(row, cause.removeprefix(site))
                names = {"id": [row.table["id"]], "aliases": row.table.get("aliases", [])}
                for key, ids in names.items():
                    if any(f"have the id {shown(name)}," in cause for name in ids):
                        return f"{row.place}, column {key}: {cause}"
    return None


def _in_column(row: SiteRow, cause: str) -> str:
    """Names the column that the cause begins with, or whose value it calls unknown."""
    unknown = cause.partition(";")[0] if cause.startswith("unknown ") else ""
    for column, value in row.table.items():
        values = value if isinstance(value, list) else [value]
        is_unknown = column != "id" and any(unknown.endswith(shown(own)) for own in values)
        if is_unknown or cause.startswith(f"{column} "):
            return f"{row.place}, column {column}: {cause}"
    return f"{row.place}: {cause}"


def load_config(path: str | Path) -> Config:
    """Read and check a configuration, with its sites file if it has one. Paths in it are relative to the file.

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
    return _validated(kind, tables, folder, lambda error: origin + describe_error(error, tables))


def _validated(
    kind: type[S], tables: dict[str, Any], folder: Path, describe: Callable[[ErrorDetails], str]
) -> S:
    try:
        return kind.model_validate(tables, context={"folder": folder})
    except ValidationError as error:
        # A list whose only item is wrong is also reported as too short, which would mislead.
        errors = [e for e in error.errors() if e["type"] != "too_short"] or error.errors()
        raise InputError("\n".join(map(describe, errors[:MAX_ERRORS]))) from None
