"""The interval that each row of an export covers, in UTC."""

import calendar
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import pairwise

from sunvane.core.errors import InputError, shown
from sunvane.core.times import DAY, HOUR
from sunvane.readers import zones
from sunvane.readers.layout import Layout
from sunvane.readers.settings import ExportFormat, setting
from sunvane.readers.sheets import BadRow, blank, cell_at
from sunvane.readers.stamps import detect_order, midnight, stated_order
from sunvane.readers.time_columns import find_times

GIVEN_ONCE = "that hour came twice when the clocks went back, but is given only once"
_MEANT_AS_TIME = re.compile(r"\s*(?:\d|[^\W\d_]{3,9}\.? \d.*\d:\d)")
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_ZONE_COLUMN = re.compile(r"(?:time[ _]?zone|zeitzone|tz)\b.*|(?:utc|gmt)[ _]?offset", re.I)


@dataclass
class Timeline:
    sources: list[int]  # the columns that were read, with that of the dates first
    columns: list[int]  # all that hold times
    label: str | None  # "start" or "end", if the file says which its stamps mark
    time: dict[int, int] = field(default_factory=dict)  # by row
    length: dict[int, int] = field(default_factory=dict)  # where the file states it
    skipped: set[int] = field(default_factory=set)  # local times that a clock change left out
    ambiguous: set[int] = field(default_factory=set)  # in a repeated hour, given only once


def _row_zones(
    layout: Layout, settings: ExportFormat, sources: list[int], usual: str | None, notes: list[str]
) -> list[str | None]:
    """The zone of each row whose stamp names none."""
    stated = zones.zone_in(" ".join(text for i in sources for text in layout.headings[i]))
    if not (stated or settings.timezone):
        for i, name in enumerate(layout.names):
            if _ZONE_COLUMN.fullmatch(name):
                notes.append(f"zone from the column {shown(name)}, which may ignore summer time")
                return [zones.named_zone(str(cell).strip()) or usual for cell in layout.cells(i)]
        stated = zones.zone_in_remarks(layout.remarks)
    if zone := stated or settings.timezone or usual:
        why = ", as the file says" if stated else ""
        notes.append(f"times without an offset are in {zone}{why}")
    return [zone] * (len(layout.sheet.rows) - layout.first)


def _round_day_ends(local: dict[int, int]) -> None:
    """Among readings on whole five minutes, 23:59 stands for the end of the day."""
    odd = [row for row, time in local.items() if time % 300]
    if len(odd) < len(local) / 2 and all(local[row] % DAY >= DAY - 60 for row in odd):
        for row in odd:
            local[row] += -local[row] % DAY


def _ends_by_old_clock(
    local: dict[int, int], row_zones: dict[int, str], groups: Sequence[Hashable]
) -> bool:
    """Whether the end of the repeated hour is given twice, as it is in "hour ending" tables."""
    ends: Counter[tuple[Hashable, int]] = Counter()
    for row, zone in row_zones.items():
        if local[row] % HOUR == 0 and zones.is_repeated(local[row] - 1, zone):
            ends[groups[row], local[row]] += not zones.is_repeated(local[row], zone)
    if not ends or set(ends.values()) - {0} != {2}:
        return False
    counts = Counter((groups[row], time) for row, time in local.items())
    return all(counts[group, time - HOUR] < 2 for (group, time), n in ends.items() if n)


def _longer_periods(days: set[int]) -> dict[int, int]:
    """The length of each, where dates name months or weeks."""
    dates = {day: datetime.fromtimestamp(day, UTC) for day in sorted(days)}
    if len(days) > 1 and all(date.day == 1 for date in dates.values()):
        return {day: calendar.monthrange(d.year, d.month)[1] * DAY for day, d in dates.items()}
    if len(days) > 2 and all(b - a == 7 * DAY for a, b in pairwise(dates)):
        return dict.fromkeys(days, 7 * DAY)
    return {}


def _place_in_utc(
    timeline: Timeline, local: dict[int, int], row_zones: dict[int, str], groups: Sequence[Hashable]
) -> None:
    """Convert local times to UTC, through both clock changes."""
    before = int(timeline.label != "start" and _ends_by_old_clock(local, row_zones, groups))
    twice = {}
    for row, zone in row_zones.items():
        early, late = (time + before for time in zones.to_utc(local[row] - before, zone))
        timeline.time[row] = early
        if early < late:
            twice[row] = early, late
        elif early > late:
            timeline.skipped.add(row)
    passes = zones.in_second_pass(local, list(twice), groups)
    for row, second in passes.items():
        timeline.time[row] = twice[row][second]
    timeline.ambiguous = twice.keys() - passes.keys()


def read_timeline(
    layout: Layout,
    settings: ExportFormat,
    usual_zone: str | None,
    groups: Sequence[Hashable],
    notes: list[str],
) -> Timeline:
    """`usual_zone` holds where neither the file nor `settings` gives one. Rows in a group are one series."""
    times = find_times(layout, settings, notes)
    timeline, main = Timeline(times.sources, times.columns, times.label), times.sources[0]
    spans = {row: span for row, span in enumerate(times.spans) if span}
    stamps = [start for start, _ in spans.values()]
    order = settings.date_order or stated_order([*layout.headings[main], layout.remarks])
    order = order or detect_order(stamps)
    order_text = f", {_ORDERS[order]}" if order else ""
    notes.append(f"times from {shown(layout.names[main])}{order_text}")
    naive = any(not stamp.zone for stamp in stamps)
    default = _row_zones(layout, settings, times.sources, usual_zone, notes) if naive else []

    days = {row: day for row, span in spans.items() if (day := midnight(span[0].date, order))}
    local = {row: day + (spans[row][0].seconds or 0) for row, day in days.items()}
    _round_day_ends(local)
    longer = _longer_periods(set(days.values())) if times.dates_alone else {}
    row_zones = {}
    for row, day in days.items():
        start, end = spans[row]
        zone = zones.named_zone(start.zone) if start.zone else default[row]
        if zone and start.elapsed:
            timeline.time[row] = zones.to_utc(day, zone)[0] + local[row] - day
        elif zone:
            row_zones[row] = zone
        elif start.zone:
            timeline.time[row] = zones.abbreviated_to_utc(
                local[row], start.zone, settings.timezone or usual_zone
            )
        else:
            cell = layout.sheet.rows[layout.first + row][main]
            raise InputError(
                f"{layout.place(row)}: {shown(str(cell))} has no time zone; {setting('timezone')}"
            )
        if end and (last := midnight(end.date, order)):
            length = longer.get(day, last + (end.seconds or 0) - local[row])
            if length % 300 in (240, 299):  # 10:00 to 10:14 names its last minute or second
                length += -length % 300
            if zone and length % DAY == 0:  # a day may have 23 or 25 hours
                edges = [zones.to_utc(local[row] + t, zone)[0] for t in (0, length)]
                length = edges[1] - edges[0]
            timeline.length[row] = length
    _place_in_utc(timeline, local, row_zones, groups)
    return timeline


def timed_rows(
    layout: Layout,
    timeline: Timeline,
    groups: Sequence[Hashable],
    bad: list[BadRow],
    notes: list[str],
) -> list[int]:
    """The rows that have a time and all their cells. Those whose group is None are skipped."""
    valid, untimed = [], []
    width, last = len(layout.names), max(timeline.time, default=0)
    rows = layout.sheet.rows[layout.first :]
    # Where nearly all lines are whole, a short one has lost a cell, and its others may have moved.
    whole = layout.sheet.separator and sum(len(cells) >= width for cells in rows) >= 0.9 * len(rows)
    for row, cells in enumerate(rows):
        if groups[row] is None:
            continue
        short = whole and len(cells) < width and not all(map(blank, cells[1:]))
        stamp = cell_at(cells, timeline.columns[0] if timeline.columns[0] < len(cells) else 0)
        if row in timeline.time and (short or not all(map(blank, cells[width:]))):
            bad.append(layout.bad_row(row, f"has {len(cells)} cells, but the header has {width}"))
        elif row in timeline.time:
            valid.append(row)
        elif _MEANT_AS_TIME.match(str(stamp)) or (blank(stamp) and row < last):
            text = " ".join(str(cell_at(cells, i) or "") for i in timeline.sources)
            bad.append(layout.bad_row(row, f"{shown(text)} is not a time"))
        else:
            untimed.append(row)
    if untimed:
        text = shown(layout.sheet.text(layout.first + untimed[0]))
        notes.append(f"passed over {len(untimed)} rows without a time, such as {text}")
    return valid
