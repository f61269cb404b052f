"""A running system's archive as pandas frames."""

import os

import pandas as pd

from sunvane.core.errors import InputError, require_known
from sunvane.core.times import parse_time
from sunvane.frames.inputs import FilePath
from sunvane.storage import plain
from sunvane.storage.archive import Archive, joined
from sunvane.storage.upkeep import KINDS


def read_archive(
    location: FilePath, kind: str, site: str, start: str = "1971-01-01", end: str = "2199-01-01"
) -> pd.DataFrame:
    """Read what a running system has archived of one site or portfolio, as a plain table.

    Args:
        location: The folder `archive` under `--data`, or the URL in `storage.archive`.
        kind: `official`, `forecasts`, `readings`, `nwp`, `availability`, or a market product such
            as `day-ahead`.
        site: Its id.
        start: The first issue time, in UTC unless it has a zone. For readings it is the end of the
            interval, and for availability the entry's start.
        end: Rows are from before this.

    Returns:
        The rows in the order that they were archived, with the very numbers that were published.
        Forecasts have the columns of a backtest's. The frame is empty if there are none.

    Raises:
        InputError: If there is no such archive, kind or site, or a file is damaged.

    Examples:
        >>> frame = sunvane.read_archive(archive, "official", "hill", start="2025-05-01")
        >>> frame.groupby("issue_time").size().to_list()  # the steps of each forecast
        [2]
    """
    archive = Archive(os.fspath(location))
    if not (sites := archive.index()["sites"]):
        raise InputError(f"{archive.folder} holds no archive; give the folder with archive.json")
    require_known("kind", kind, KINDS)
    require_known("site", site, sites)
    tables = list(plain.rows(archive, kind, site, parse_time(start, "UTC"), parse_time(end, "UTC")))
    return joined(tables).to_pandas() if tables else pd.DataFrame()
