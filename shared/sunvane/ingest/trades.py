"""Checks a table of trades: the day-ahead auction's results, and intraday trades."""

import re
from collections.abc import Callable
from itertools import pairwise
from typing import Literal, NamedTuple

from sunvane.config import Config
from sunvane.config.market import Market
from sunvane.core.errors import InputError, shown
from sunvane.core.site import WATTS, Site
from sunvane.core.times import HOUR, day_span, format_duration, iso
from sunvane.ingest.price_rows import price_in
from sunvane.ingest.rows import check_version, number_in, revision_in, text_in
from sunvane.ingest.spans import Checked, Series, Span, check_rows, known_at
from sunvane.messages import RawTrade
from sunvane.readers.cells import name_in
from sunvane.readers.content import MAX_UNPACKED_BYTES
from sunvane.readers.price_tables import price_name, renamed, timed_table, unread_prices
from sunvane.readers.settings import TableFormat
from sunvane.readers.table import Row, Table
from sunvane.readers.units import UNITS, check_unit, is_energy, unit_in

MAX_ID = 80
_MOST = 2  # times the plant's capacity; more than that is another unit
_HOURS_IN_A_ROW = 3  # gaps that suggest hourly products
_SIZE = re.compile(r"(?:power|energy|volume|quantity|qty|sold)?_?[\[(]?(?:[kmg]?wh?)?[\])]?")
_NAMES = {  # by a column's letters alone
    **{name: name for name in ("site", "kind", "id", "side", "status", "power", "revision")},
    **dict.fromkeys(("buysell", "bs", "direction"), "side"),
    "portfolio": "site",
    "tradeid": "id",
    "state": "status",
}
_SIDES = {"sell": 1, "s": 1, "sold": 1, "buy": -1, "b": -1, "bought": -1}
_KINDS: dict[str, Literal["auction", "intraday"]] = {
    "": "intraday",
    "intraday": "intraday",
    "auction": "auction",
    **dict.fromkeys(("day-ahead", "day ahead", "day_ahead"), "auction"),
}
_STATUSES = {  # whether it cancels
    **dict.fromkeys(("", "active", "acti", "executed", "filled", "matched", "confirmed"), False),
    **dict.fromkeys(("cancelled", "canceled", "cncl", "recalled"), True),
}


class Subject(NamedTuple):
    site: Site
    market: Market


def _trade_column(column: str) -> str | None:
    if price_name(column.removeprefix("trade_")) == "price":
        return "price"
    return _NAMES.get(re.sub(r"[\W_]", "", column))


def read_trade_table(
    data: bytes,
    limit: int = MAX_UNPACKED_BYTES,
    settings: TableFormat = TableFormat(),  # noqa: B008
) -> Table:
    table = timed_table(data, limit, settings)
    table = renamed(table, _trade_column)
    if table.whole and not _size_columns(table):
        raise InputError("it needs the column power, or one such as Volume (MWh)")
    return table


def _size_columns(table: Table) -> list[str]:
    """Those that may hold a trade's size, with power before energy."""
    names = [name for name in table.columns if name and _SIZE.fullmatch(name)]
    return sorted(names, key=lambda name: (name != "power", not _unit(name), "wh" in name))


def _unit(column: str) -> str | None:
    return unit_in(column.upper())  # a column's name is in lower case, and mW would be milliwatts


def subject_named(config: Config, cell: object) -> str | None:
    """The site or portfolio that a cell names, by its id or an alias."""
    for name in (str(cell).strip(), name_in(cell)):
        if name in config.ids or name in config.subjects:
            return config.ids.get(name, name)
    return None


def subject_in(config: Config, usual: str | None, row: Row) -> Subject:
    """`usual` is the site or portfolio of a row that gives none."""
    name = usual
    if not usual or row.get("site") not in (None, ""):
        name = subject_named(config, text := text_in(row, "site"))
        if name is None:
            raise InputError(f"unknown site {shown(text)}; no site or portfolio has that id")
    if name is None or name not in config.markets:
        raise InputError(f"{shown(name)} is in no market; list it in a market's sites")
    return Subject(config.subjects[name], config.markets[name])


def _word(row: Row, name: str) -> str:
    return name_in(row.get(name)).lower()


def _id_in(row: Row) -> str:
    cell = row.get("id")
    text = name_in(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    if len(text) > MAX_ID or not text.isprintable():
        raise InputError(f"id: the limit is {MAX_ID} printable characters")
    return text


def _check_other_columns(row: Row) -> None:
    """A side or a price under another name would leave a purchase as a sale, or unpriced."""
    for name in row if "side" not in row else ():
        if name not in ("site", "id") and _word(row, name) in ("buy", "bought"):
            raise InputError(f"{shown(name)} says that it is a purchase; call that column side")
    for name in unread_prices(row) if "price" not in row else ():
        if _word(row, name):
            raise InputError(f"{shown(name)} may be its price; give that per MWh, as price")


def _interval(span: Span, site: Site, market: Market) -> tuple[int, int]:
    step = market.step_of(site)
    start, end = span.whole(step)
    if not market.timezone:  # a preview may have none, and then knows no market days
        return start, end
    day = market.day_at(start)
    first, last = day_span(day, market.timezone)
    if (start - first) % step or (end - first) % step:
        raise InputError(
            f"{iso(start)} to {iso(end)} is not on the market's steps of {format_duration(step)}"
        )
    if end > last:
        raise InputError(f"it runs past the end of the market day {day}; send a trade for each day")
    return start, end


def _power_in(row: Row, table: Table, column: str, site: Site, length: int) -> float | None:
    """What is sold, in the site's unit."""
    if column not in row:
        raise InputError(f"{column} is missing")
    if (size := number_in(row, column, table.decimal)) is None:
        return None
    stated = row.get("unit") or table.units.get(column)
    unit = _unit(column) or (check_unit(str(stated)) if stated else None)
    if unit is None and column != "power":
        raise InputError(
            f"{column} may be power or energy; call it {column} (MW) or {column} (MWh)"
        )
    unit = unit or site.unit
    power = size * (UNITS[unit] / WATTS[site.unit]) * (HOUR / length if is_energy(unit) else 1)
    if "side" in row:
        if (side := _word(row, "side")) not in _SIDES:
            raise InputError(f"side is {shown(side)}, not buy or sell")
        if power < 0 < _SIDES[side]:
            raise InputError(f"side is sell, but {column} is negative, which means bought")
        power = abs(power) * _SIDES[side]
    if abs(power) > _MOST * max(site.capacity, site.max_power or 0):
        raise InputError(
            f"it is for {abs(power):g} {site.unit}, but the capacity is {site.capacity:g} "
            f"{site.unit}; check its unit"
        )
    return float(f"{power:.12g}")


def check_trades(
    table: Table, subject_of: Callable[[Row], Subject], revision: int = 0
) -> Checked[RawTrade]:
    """`revision` is for rows that give none."""
    column, *_ = *_size_columns(table), "power"
    unnamed = set[tuple[object, ...]]()
    bare_times: dict[tuple[str, str], list[int]] = {}  # of rows that give only one of their times

    def series_of(row: Row) -> Series:
        site, market = subject_of(row)
        return Series(market.timezone, (site.id, _word(row, "kind"), _id_in(row)))

    def trade_in(row: Row, span: Span) -> RawTrade:
        check_version(row)
        _check_other_columns(row)
        site, market = subject_of(row)
        if (kind := _KINDS.get(_word(row, "kind"))) is None:
            raise InputError(f"kind is {shown(row['kind'])}, not auction or intraday")
        start, end = _interval(span, site, market)
        power, number = _power_in(row, table, column, site, end - start), revision_in(row, revision)
        if (status := _word(row, "status")) not in _STATUSES:
            raise InputError(f"status is {shown(row['status'])}, not active or cancelled")
        if _STATUSES[status]:
            power, number = None, max(number, 1)
        if power is None and not number:
            raise InputError(f"{column} is empty; to cancel a trade, give a higher revision too")
        # Two like trades would be taken for one trade and its repeat.
        if not (name := _id_in(row)):
            if (key := (site.id, kind, end, number)) in unnamed:
                raise InputError(f"another trade for {iso(end)} has no id either; give each an id")
            unnamed.add(key)
        if not all(span) and market.step_of(site) < HOUR:
            bare_times.setdefault((site.id, kind), []).append(end)
        return RawTrade(
            site=site.id,
            kind=kind,
            id=name,
            interval_start=start,
            interval_end=end,
            power=power,
            price=price_in(row, "price", table, market),
            revision=number,
            available_at=known_at(row, market.timezone),
        )

    checked = check_rows(table, series_of, trade_in)
    if table.whole and any(map(_are_hourly, bare_times.values())):
        raise InputError(
            "its rows are an hour apart, but the market's steps are shorter; "
            "give both interval_start and interval_end"
        )
    return checked


def _are_hourly(times: list[int]) -> bool:
    gaps = [later - earlier for earlier, later in pairwise(sorted(set(times)))]
    return gaps.count(HOUR) >= _HOURS_IN_A_ROW and not any(gap % HOUR for gap in gaps)
