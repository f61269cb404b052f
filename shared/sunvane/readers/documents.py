"""The table in a JSON document."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import orjson

from sunvane.core.errors import InputError
from sunvane.readers.content import decode
from sunvane.readers.sheets import MAX_COLUMNS, Cells, Sheet, SheetRequest

JsonObject = dict[str, Any]

# With a comment or a code fence in front, it is still JSON, and is refused as such.
JSON_START = rb'(\s*(```|//)[^\n]*\n)?\s*(\{|\[\s*[\[{\]"\d])'
_NOT_FINITE = {"NaN": "null", "nan": "null", "Infinity": '"inf"', "-Infinity": '"-inf"'}
_TEXT_OR_NOT_FINITE = re.compile(r'"(?:[^"\\]++|\\.)*+"?|' + "|".join(_NOT_FINITE))


def parse_json(text: str) -> Any:
    """One document, or JSON Lines as a list. A bare NaN or Infinity spoils only its own cell."""
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError as error:
        if re.search("NaN|nan|Infinity", text):
            text = _TEXT_OR_NOT_FINITE.sub(lambda match: _NOT_FINITE.get(match[0], match[0]), text)
            with suppress(orjson.JSONDecodeError):
                return orjson.loads(text)
        try:
            return [orjson.loads(line) for line in text.splitlines() if line.strip()]
        except orjson.JSONDecodeError:
            raise InputError(f"not valid JSON, or cut short: {error}") from None


def _all(kind: type, items: Any) -> bool:
    return bool(items) and all(isinstance(item, kind) for item in items)


def _is_keyed_by_time(value: Any) -> bool:
    return isinstance(value, dict) and bool(value) and all(key[:4].isdecimal() for key in value)


def _flat(record: JsonObject, depth: int = 3) -> JsonObject:
    flat: JsonObject = {}
    for name, value in record.items():
        if isinstance(value, dict) and depth and not _is_keyed_by_time(value):
            flat |= {f"{name}.{inner}": v for inner, v in _flat(value, depth - 1).items()}
        else:
            flat[name] = value
    return flat


def _from_records(items: list[JsonObject]) -> list[Cells]:
    records = [_flat(item) for item in items]
    names = list(dict.fromkeys(name for record in records for name in record))
    if len(names) > MAX_COLUMNS:
        raise InputError(f"more than the limit of {MAX_COLUMNS} columns")
    return [names, *([record.get(name) for name in names] for record in records)]


def _from_lists(lists: dict[str, Cells]) -> Iterator[list[Cells]]:
    """The `split` layout of pandas, with or without an index; or a list for each column."""
    if "columns" in lists and _all(list, rows := lists.get("data", [])):
        if len(index := lists.get("index", [])) == len(rows):
            indexed = ([time, *row] for time, row in zip(index, rows, strict=True))
            yield [["time", *lists["columns"]], *indexed]
        yield [lists["columns"], *rows]
    elif len(lists) > 1 and len({len(cells) for cells in lists.values()}) == 1:
        yield [list(lists), *map(list, zip(*lists.values(), strict=True))]


def _from_series(series: dict[str, JsonObject]) -> list[Cells]:
    records: dict[str, JsonObject] = {}
    for name, values in series.items():
        for time, value in values.items():
            records.setdefault(time, {"time": time})[name] = value
    return _from_records(list(records.values()))


def _tables(value: Any, depth: int = 8) -> Iterator[list[Cells]]:
    """Each part of a document that could be a table, with its header."""
    if isinstance(value, list) and _all(list, value):
        yield value
    elif isinstance(value, list) and _all(dict, value):
        yield _from_records(value)
        if len(value) == 1 and depth:
            yield from _tables(value[0], depth - 1)
    elif _is_keyed_by_time(value):
        cells = {time: v if isinstance(v, dict) else {"value": v} for time, v in value.items()}
        yield _from_records([{"time": time, **record} for time, record in cells.items()])
    elif isinstance(value, dict) and depth:
        yield from _from_lists({name: v for name, v in value.items() if isinstance(v, list)})
        if series := {name: v for name, v in value.items() if _is_keyed_by_time(v)}:
            if not any(_all(dict, values.values()) for values in series.values()):
                yield _from_series(series)
        else:
            yield _from_records([value])
        for inner in value.values():
            yield from _tables(inner, depth - 1)


def _remarks(value: Any, depth: int = 3) -> Iterator[str]:
    """The texts outside the table, as `name: text`."""
    if isinstance(value, dict) and depth:
        for name, inner in value.items():
            if isinstance(inner, str):
                yield f"{name}: {inner[:100]}"
            yield from _remarks(inner, depth - 1)


def read_json(data: bytes, _: SheetRequest) -> Sheet:
    """The longest table in the document."""
    document = parse_json(decode(data))
    rows = max(_tables(document), key=len, default=[])
    return Sheet(rows, list(range(len(rows))), "JSON", remarks="\n".join(_remarks(document)))
