"""Retention and compaction of the archive, as `[storage]` sets them.

Ages count from a site's own data as well as from the clock. So a site that has stopped keeps its
last files, and a clock that jumps ahead for a few days costs nothing.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import numpy as np

from sunvane.config.tables import Storage
from sunvane.core.errors import InputError
from sunvane.core.times import DAY, iso
from sunvane.messages import topics
from sunvane.messages.tables import seconds
from sunvane.products.registry import PRODUCTS, publications_by_topic
from sunvane.storage.archive import INPUT_KINDS, Archive, by_month, is_compacted, month_of

KINDS = (*INPUT_KINDS, *(publication.name for publication in publications_by_topic().values()))
_RECENT_DAYS = 7  # a site's newest days with data, which are never touched
_MAX_MONTH_BYTES = 16 << 20  # a reader unpacks a month at once, and large files gain little


class Step(NamedTuple):
    action: Literal["delete", "compact"]
    paths: list[str]
    size: int  # of those files, in bytes

    def run(self, archive: Archive) -> None:
        if self.action == "compact":
            archive.compact(self.paths)
        else:
            for path in self.paths:
                archive.folder.delete(path)


def plan(archive: Archive, settings: Storage, kind: str, site: str, now: int) -> Iterator[Step]:
    """What is due among a site's files of one kind. It changes nothing."""
    if not ((keep := _keep(settings, kind)) or settings.compact):
        return
    paths = archive.files(kind, site)
    present = _present((_day_of(path) for path in paths if not is_compacted(path)), now)
    if kind == "nwp" and keep:
        expired = _expired_weather(archive, paths, site, keep, now)
    else:
        # A file is named after its latest issue time, and a month's ends within 31 days.
        ends = {path: _day_of(path) + (31 if is_compacted(path) else 1) * DAY for path in paths}
        expired = [path for path in paths if keep and ends[path] <= present - keep]
    if expired:
        yield Step("delete", expired, sum(map(archive.folder.size, expired)))
    for month in by_month(sorted({*paths} - {*expired})) if settings.compact else ():
        if len(month) > 1 and month_of(month[0]) < iso(present)[:7]:
            size = sum(map(archive.folder.size, month))
            # A month that is half compacted is always finished.
            if size <= _MAX_MONTH_BYTES or any(map(is_compacted, month)):
                yield Step("compact", month, size)


def _keep(settings: Storage, kind: str) -> int | None:
    """Readings and availability are kept for good: they are small, and models learn from all."""
    if kind in INPUT_KINDS:
        return settings.keep_weather if kind == "nwp" else None
    # Positions come with each forecast, so they can go without the record of what was bid.
    is_record = any(p.name == kind and p.topic != topics.POSITION for p in PRODUCTS)
    return settings.keep_products if is_record else settings.keep_forecasts


def _day_of(path: str) -> int:
    """The start of a file's day, or of its month."""
    date = path.rpartition("/")[2][: 7 if is_compacted(path) else 10]
    try:
        return int(np.datetime64(date, "s").astype(int))
    except ValueError:
        raise InputError(f"{path} is not one of the archive's files; move it away") from None


def _present(times: Iterable[int], now: int) -> int:
    """The start of the newest days with data, which ages count from; 0 if there are too few."""
    days = sorted({time - time % DAY for time in times if time <= now})
    return days[-_RECENT_DAYS] if len(days) >= _RECENT_DAYS else 0


def _expired_weather(
    archive: Archive, paths: list[str], site: str, keep: int, now: int
) -> list[str]:
    """The files with only runs that are `keep` older than their source's newest, as training counts.

    Their names do not tell, since a history of years is named after the day that it was loaded.
    """
    issues, newest_in = defaultdict[tuple[str, str], set[int]](set), {}
    for path in paths:
        runs = archive.table(path).group_by(["site", "source", "issue_time"]).aggregate([])
        newest = newest_in[path] = dict[tuple[str, str], int]()
        feeds = zip(runs["site"].to_pylist(), runs["source"].to_pylist(), strict=True)
        for feed, time in zip(feeds, seconds(runs, "issue_time").tolist(), strict=True):
            issues[feed].add(time)
            newest[feed] = max(newest.get(feed, time), time)
    present = {feed: _present(times, now) for feed, times in issues.items()}
    return [
        path
        for path in paths
        if all(
            # A neighbour's runs are needed for as long as the site's own.
            time < min(present[of, source], present.get((site, source), now)) - keep
            for (of, source), time in newest_in[path].items()
        )
    ]
