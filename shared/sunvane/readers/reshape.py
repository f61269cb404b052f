"""Tables whose rows do not each hold a date, rewritten so that they do."""

from dataclasses import replace

from sunvane.core.times import HOUR
from sunvane.readers.sheets import Cells, Sheet, blank, cell_at
from sunvane.readers.stamps import clock_span, dates_in, stamp_of

TITLE_ROWS = 200  # rows that may come before the data
_PARTS = ("year", "month", "day", "hour", "minute", "second")


def joined_dates(sheet: Sheet) -> Sheet:
    """Year, Month, Day and Hour columns become one."""
    for start, row in enumerate(sheet.rows[:TITLE_ROWS]):
        names = [str(cell).strip().lower() for cell in row]
        if set(_PARTS[:4]) <= set(names):
            parts = [names.index(name) for name in _PARTS if name in names]
            rows = sheet.rows[:start]
            for cells in sheet.rows[start:]:
                texts = [str(cell_at(cells, i)).strip().removesuffix(".0") for i in parts]
                stamp = "{}-{}-{} {}:{:0>2}:{:0>2}".format(*texts, "0", "0")
                others = [cell for i, cell in enumerate(cells) if i not in parts]
                rows.append([stamp if len(rows) > start else "time", *others])
            return replace(sheet, rows=rows)
    return sheet


def _is_date(cell: object) -> bool:
    stamp = stamp_of(cell)
    return stamp is not None and not stamp.seconds


def filled_dates(sheet: Sheet) -> Sheet:
    """Fill a date down, where merged cells leave it only in the day's first row."""
    pairs = zip(sheet.rows[:TITLE_ROWS], sheet.rows[1:], strict=False)
    for start, (row, following) in enumerate(pairs):
        for column in range(min(len(row), len(following), 5) - 1):
            timed = clock_span(row[column + 1]) and clock_span(following[column + 1])
            if timed and _is_date(row[column]) and blank(following[column]):
                return replace(sheet, rows=_filled(sheet.rows, start, column))
    return sheet


def _filled(rows: list[Cells], start: int, column: int) -> list[Cells]:
    filled, day, latest = rows[:start], None, -1
    for row in rows[start:]:
        cell, clock = cell_at(row, column), clock_span(cell_at(row, column + 1))
        if not blank(cell):
            day, latest = cell, -1
        if clock and clock[0] >= latest:  # an earlier time is of a day that is not named
            filled.append([*row[:column], day, *row[column + 1 :]])
            latest = clock[0] - HOUR  # the clocks may go back
        else:
            filled.append(row)
    return filled


def dated_by_title(sheet: Sheet) -> Sheet:
    """Times of day under a title that names one date get that date as a last column."""
    timed = (i for i, row in enumerate(sheet.rows[:TITLE_ROWS]) if row and clock_span(row[0]))
    first = next(timed, 0)
    dates = {date for row in range(first) for date in dates_in(sheet.text(row)[:300])}
    clocks = [span[0] for row in sheet.rows[first:] if row and (span := clock_span(row[0]))]
    if len(dates) != 1 or clocks != sorted(clocks):
        return sheet
    width, rows = len(sheet.rows[first]), [list(row) for row in sheet.rows]
    for number, row in enumerate(rows[first - 1 :]):
        row += [None] * (width - len(row))
        row.insert(width, min(dates) if number else "date")
    return replace(sheet, rows=rows)
