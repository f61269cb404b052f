"""The archive as plain tables, for users' own tools."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from sunvane.core.arrays import Ints
from sunvane.messages.tables import seconds
from sunvane.storage.archive import INPUT_KINDS, Archive, joined

_TIME_COLUMNS = {"readings": "interval_end", "availability": "start"}  # else the issue time


def rows(archive: Archive, kind: str, site: str, start: int, end: int) -> Iterator[pa.Table]:
    """The site's own rows whose time is in [start, end), file by file."""
    # Files of input are named after their receipt, which says nothing of what they hold.
    for table in archive.tables(kind, site, 0 if kind in INPUT_KINDS else start):
        times = _times(table, kind)
        own = table["site"].to_numpy() == site
        if table := table.filter(own & (times >= start) & (times < end)):
            yield table


def months(
    archive: Archive, kind: str, site: str, start: int, end: int
) -> Iterator[tuple[str, pa.Table]]:
    """The same by month, such as `2025-05`. All have the same columns."""
    parts = defaultdict[str, list[pa.Table]](list)
    for table in rows(archive, kind, site, start, end):
        labels = _times(table, kind).astype("M8[s]").astype("M8[M]")
        for month in np.unique(labels):
            parts[str(month)].append(table.filter(labels == month))
    if parts:
        empty = joined([table[:0] for tables in parts.values() for table in tables])
        yield from ((month, joined([empty, *parts[month]])) for month in sorted(parts))


def _times(table: pa.Table, kind: str) -> Ints:
    return seconds(table, _TIME_COLUMNS.get(kind, "issue_time"))
