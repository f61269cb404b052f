"""The interval that each row of an export covers, in UTC."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

from sunvane.errors import InputError, shown
from sunvane.readers import zones
from sunvane.readers.cells import is_number
from sunvane.readers.layout import TIME_WORDS, Layout
from sunvane.readers.settings import ExportFormat, setting
from sunvane.readers.sheets import Cells
from sunvane.readers.stamps import (
    Stamp,
    clock_span,
    counted_stamp,
    detect_order,
    midnight,
    span_of,
    stated_order,
)
from sunvane.times import DAY, HOUR

Span = tuple[Stamp, Stamp | None]
_START = re.compile(r"(?<![a-z])(start|begin|from|von|anfang|d[ée]but|van\b)", re.I)
_END = re.compile(r"(?<![a-z])(end|to\b|until|bis\b|fin\b|tot\b|eind)", re.I)
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass
class Timeline:
    columns: list[int]  # those that hold times
    label: str | None  # what the file says that its stamps are
    time: dict[int, int] = field(default_factory=dict)  # by row
    length: dict[int, int] = field(default_factory=dict)  # where the file states it
    skipped: set[int] = field(default_factory=set)  # local times that a clock change left out
    doubtful: set[int] = field(default_factory=set)  # in a repeated hour, given only once


def _mostly(cells: Cells, test: object) -> bool:
    assert callable(test)
    return sum(bool(test(cell)) for cell in cells) > len(cells) / 2 - 0.01 > 0


def _words(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", name)


def _spans(layout: Layout, how: ExportFormat) -> tuple[list[Span | None], Timeline]:
    every = range(len(layout.names))
    samples, names = [layout.sample(i)[:40] for i in every], [_words(n) for n in layout.names]
    written = [
        i
        for i in every
        if _mostly(samples[i], span_of)
        and (TIME_WORDS.search(names[i]) or not _mostly(samples[i], is_number))
    ]
    counted = [
        i for i in every if TIME_WORDS.search(names[i]) and _mostly(samples[i], counted_stamp)
    ]
    clocks = [i for i in every if _mostly(samples[i], clock_span)]
    dated = written or counted or [i for i in every if _mostly(samples[i], span_of)]
    if how.time_column:
        [main] = layout.find(how.time_column, "time_column")
    elif not dated:
        raise InputError(f"no column holds times; {setting('time_column')}")
    else:
        # One that varies, has a zone, starts the interval and has a time of day, as far as there is.
        def merit(i: int) -> tuple[bool, ...]:
            span = next(filter(None, map(span_of, samples[i])), None)
            zoned = bool(zones.zone_in(names[i]) or (span and span[0].zone))
            timed = not span or span[0].seconds is not None
            return (
                len(set(map(str, samples[i]))) > 1 or bool(clocks),
                timed,
                zoned,
                bool(_START.search(names[i])),
            )

        main = max(dated, key=merit)

    def parse(column: int) -> list[Span | None]:
        if column in counted and column not in written:
            return [(s, None) if (s := counted_stamp(c)) else None for c in layout.cells(column)]
        return [span_of(cell) for cell in layout.cells(column)]

    spans, named, used = parse(main), names[main], [*dated, *counted, *clocks, main]
    if all(not span[0].seconds and not span[1] for span in spans if span):
        hours = [
            i
            for i in every
            if re.fullmatch(r"(?i)hour( ending| beginning)?|he|hr|stunde", names[i])
        ]
        if clocks or hours:
            parts = _times_of_day(layout, clocks[:2], hours[:1])
            spans = [_at(span, part) for span, part in zip(spans, parts, strict=True)]
            named, used = names[(clocks or hours)[0]], used + hours
        else:
            spans = (
                [s and (s[0]._replace(seconds=0), s[0]._replace(seconds=DAY)) for s in spans]
                if len(spans) > 1
                and how.label != "end"
                and not (how.interval or _END.search(named))
                and not any(s[0].zone for s in spans if s)
                else spans
            )
    elif _START.search(named) and (
        ends := [i for i in dated if _END.search(names[i]) and i != main]
    ):
        spans = [
            a and (a[0], b[0] if b else None) for a, b in zip(spans, parse(ends[0]), strict=True)
        ]
    if any(span[1] for span in spans if span) or _START.search(named):
        return spans, Timeline(list(dict.fromkeys([main, *used])), "start")
    return spans, Timeline(
        list(dict.fromkeys([main, *used])), "end" if _END.search(named) else None
    )


def _times_of_day(
    layout: Layout, clocks: list[int], hours: list[int]
) -> list[tuple[int, int | None] | None]:
    if not clocks:
        numbers = [
            int(text) if (text := str(c).strip()).isdecimal() and len(text) < 3 else None
            for c in layout.cells(hours[0])
        ]
        shift = (
            HOUR if 24 in numbers and 0 not in numbers else 0
        )  # hours 1 to 24 are named by their end
        return [
            None if n is None or n > 24 else (n * HOUR - shift, n * HOUR if shift else None)
            for n in numbers
        ]
    found = [clock_span(cell) for cell in layout.cells(clocks[0])]
    if len(clocks) == 2 and _END.search(_words(layout.names[clocks[1]])):
        ends = map(clock_span, layout.cells(clocks[1]))
        return [
            a and b and (a[0], b[0] if b[0] > a[0] else b[0] + DAY)
            for a, b in zip(found, ends, strict=True)
        ]
    return found


def _at(span: Span | None, clock: tuple[int, int | None] | None) -> Span | None:
    if not span or not clock:
        return None
    return span[0]._replace(seconds=clock[0]), span[0]._replace(seconds=clock[1]) if clock[
        1
    ] else None


def _row_zones(
    layout: Layout, how: ExportFormat, main: int, usual: str | None, notes: list[str]
) -> list[str | None]:
    """The zone of each row whose stamp names none."""
    rows = len(layout.sheet.rows) - layout.first
    stated = zones.zone_in(" ".join(layout.headings[main]))
    if not (stated or how.timezone):
        for i, name in enumerate(layout.names):
            if re.fullmatch(r"(?i)time[ _]?zone|tz|zeitzone", name):
                found = [zones.named_zone(str(cell).strip()) for cell in layout.cells(i)]
                notes.append(f"zone from the column {shown(name)}, which may ignore summer time")
                return [zone or usual for zone in found]
        remark = re.search(r"(?im)(?:time[ _]?zone|zeitzone|times? (?:are|in))(.*)", layout.remarks)
        stated = zones.zone_in(remark[1]) if remark else None
    if zone := stated or how.timezone or usual:
        notes.append(
            f"times without an offset are in {zone}" + (", as the file says" if stated else "")
        )
    return [zone] * rows


def read_timeline(
    layout: Layout,
    how: ExportFormat,
    usual_zone: str | None,
    groups: Sequence[Hashable],
    notes: list[str],
) -> Timeline:
    """`usual_zone` holds where neither the file nor `how` gives one. Rows in a group are one series."""
    spans, line = _spans(layout, how)
    main, stamps = line.columns[0], [span[0] for span in spans if span]
    order = (
        how.date_order
        or stated_order([*layout.headings[main], layout.remarks])
        or detect_order(stamps)
    )
    notes.append(
        f"times from {shown(layout.names[main])}" + (f", {_ORDERS[order]}" if order else "")
    )
    naive = any(not stamp.zone for stamp in stamps)
    default = _row_zones(layout, how, main, usual_zone, notes) if naive else []
    local, twice = [0] * len(spans), dict[int, tuple[int, int]]()
    for row, span in enumerate(spans):
        if span is None or (day := midnight(span[0].date, order)) is None:
            local[row] = local[row - 1]
            continue
        start, end = span
        local[row] = day + (start.seconds or 0)
        zone = zones.named_zone(start.zone) if start.zone else default[row]
        if zone:
            early, late = zones.readings_of(local[row], zone)
        elif start.zone:
            early = late = zones.abbreviated(local[row], start.zone, how.timezone or usual_zone)
        else:
            cell = layout.sheet.rows[layout.first + row][main]
            raise InputError(
                f"{layout.place(row)}: {shown(str(cell))} has no time zone; {setting('timezone')}"
            )
        line.time[row] = early
        if early < late:
            twice[row] = early, late
        elif early > late:
            line.skipped.add(row)
        if end and (last := midnight(end.date, order)):
            length = last + (end.seconds or 0) - local[row]
            whole_day = zone and length == DAY  # it may have 23 or 25 hours
            line.length[row] = (
                zones.readings_of(local[row] + DAY, zone)[0] - early
                if zone and whole_day
                else length
            )
    passes = zones.second_time_round(local, list(twice), groups)
    for row, both in twice.items():
        line.time[row] = both[passes.get(row, False)]
    line.doubtful = twice.keys() - passes.keys()
    return line
