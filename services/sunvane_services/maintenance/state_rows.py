"""Finds and replaces a site's id in the services' state: in row names and in row values."""

import re
from typing import Any

import orjson

_ID_FIELDS = {"site", "of"}
# Fields that hold an object whose keys are site ids.
_BY_SITE = {"newest", "waiting", "used", "heard", "last_run", "coming"}


def renamed_row(name: str, old: str, new: str) -> str:
    """The row's name, as it would be had the site always had the new id."""
    quoted = re.escape(old)
    kinds = "bucket|steps|limits|outage|outage-revision|old|readings|run|member"
    if match := re.fullmatch(rf"(?s)({kinds})/{len(old)}/{quoted}/(.*)", name):
        return f"{match[1]}/{len(new)}/{new}/{match[2]}"
    match = re.match(r"meter/|(?:run|run-file)/\d{10}/(\d+)/|driven/(\d+)/", name)
    if match is None:
        return name
    source = match[1] or match[2]  # its length; the source's name and a slash follow
    start = match.end() + (int(source) + 1 if source else 0)
    return name[:start] + new if name[start:] == old else name


def is_about(name: str, site: str) -> bool:
    return renamed_row(name, site, "") != name


def _renamed(value: Any, old: str, new: str, field: str = "", depth: int = 0) -> Any:
    if isinstance(value, list):
        return [_renamed(item, old, new, field, depth) for item in value]
    if isinstance(value, dict):
        # An inbox's top-level `newest` is keyed by model.
        by_site = field in _BY_SITE and (field != "newest" or depth > 1)
        return {
            new if by_site and key == old else key: _renamed(item, old, new, key, depth + 1)
            for key, item in value.items()
        }
    return new if field in _ID_FIELDS and value == old else value


def renamed_value(value: bytes, old: str, new: str) -> bytes:
    if value[:1] not in (b"{", b"[") or orjson.dumps(old) not in value:
        return value
    try:
        return orjson.dumps(_renamed(orjson.loads(value), old, new))
    except orjson.JSONDecodeError:  # packed numbers that happen to start like JSON
        return value
