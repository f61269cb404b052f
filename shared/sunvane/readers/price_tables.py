"""A file of prices, in Sunvane's layout, an exchange's or ENTSO-E's, as rows with Sunvane's columns."""

import re
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import chain

from sunvane.core.errors import InputError, shown
from sunvane.core.times import iso
from sunvane.readers.content import MAX_UNPACKED_BYTES
from sunvane.readers.entsoe_prices import read_entsoe_prices
from sunvane.readers.layout import find_layout, is_data
from sunvane.readers.market_documents import is_document
from sunvane.readers.settings import ExportFormat, TableFormat
from sunvane.readers.sheets import BadRow, SheetRequest
from sunvane.readers.table import OtherLayoutError, Row, Table, column_name, read_table
from sunvane.readers.table_files import read_sheet
from sunvane.readers.timeline import GIVEN_ONCE, read_timeline, timed_rows
from sunvane.readers.units import unit_in

IMBALANCE_PRICES = ("price_imbalance", "price_long", "price_short")
PRICES = ("price", *IMBALANCE_PRICES, "price_intraday", "cost_long", "cost_short")
TIME_COLUMNS = ("interval_end", "interval_start", "end", "start", "delivery_end", "delivery_start")

_OTHER_NAMES = {
    **dict.fromkeys(("day_ahead_price", "price_day_ahead", "spot_price"), "price"),
    "imbalance_price": "price_imbalance",
    "intraday_price": "price_intraday",
}
_PER_MWH = re.compile(r"(.+?)_?[\[(]?([a-z]{3}|[€£$])(?:_?/_?|_per_|_)mwh[\])]?")
_REMARK = re.compile(r"(volume|comment|note|remark|source).*")
_LABELS = {"market", "revision", "available_at", "version", "currency", "area", "zone"}


def _per_mwh(column: str) -> re.Match[str] | None:
    """Its groups are the heading's name and its currency."""
    return _PER_MWH.fullmatch(column[:100])


def price_name(column: str) -> str | None:
    """Sunvane's name for a column such as `Day-ahead Price [EUR/MWh]`; None if it holds no price."""
    name = match[1] if (match := _per_mwh(column)) else column
    return name if name in PRICES else _OTHER_NAMES.get(name)


def holds_only_prices(columns: Collection[str]) -> bool:
    """Whether a table is one of prices, and not one of readings that has a price too."""
    prices = set(filter(None, map(price_name, columns)))
    others = {name for name in columns if not (price_name(name) or _REMARK.fullmatch(name))}
    others -= {*TIME_COLUMNS, *_LABELS, ""}
    if any(name == "power" or unit_in(name.upper()) for name in others):
        return False
    return bool(prices - {"price"} or (prices and not others))


def renamed(table: Table, name_of: Callable[[str], str | None]) -> Table:
    """With Sunvane's names, and the unit in a price's heading among the table's `units`.

    Each row is renamed by itself, as those of JSON may differ. A name that it already has is kept.
    """

    @lru_cache(64)
    def new_names(columns: tuple[str, ...]) -> dict[str, str]:
        names = {old: new for old in columns if (new := name_of(column_name(old)))}
        names = {old: new for old, new in names.items() if new not in columns}
        if len(set(names.values())) < len(names):
            raise InputError(f"some of the columns {shown(sorted(names), 200)} mean the same")
        return names

    def with_new_names(row: Row | str) -> Row | str:
        if isinstance(row, str):
            return row
        try:
            names = new_names(tuple(row))
        except InputError as error:
            return str(error)
        return {names.get(name, name): cell for name, cell in row.items()} if names else row

    if table.whole:
        names = new_names(tuple(table.columns))
    else:
        names = {old: name_of(column_name(old)) or old for old in table.columns}
    units = {names.get(old, old): unit for old, unit in table.units.items()}
    units |= {new: m[2] for old, new in names.items() if (m := _per_mwh(column_name(old)))}
    rows = ((place, with_new_names(row), text) for place, row, text in table.rows)
    columns = [names.get(name, name) for name in table.columns]
    return replace(table, columns=columns, rows=rows, units=units)


def unread_prices(columns: Collection[str]) -> list[str]:
    """The columns that are called a price, and are none that Sunvane knows."""
    return [name for name in columns if "price" in name.lower() and not price_name(name)]


def timed_table(data: bytes, limit: int, settings: TableFormat) -> Table:
    """A line above the header may begin with Start or End, so the full names are tried first."""
    try:
        return read_table(data, [TIME_COLUMNS[:2]], limit, settings)
    except OtherLayoutError:
        return read_table(data, [TIME_COLUMNS], limit, settings)


def read_price_table(
    data: bytes,
    zone: str | None,
    limit: int = MAX_UNPACKED_BYTES,
    revision: int = 0,
    settings: ExportFormat = ExportFormat(),  # noqa: B008
) -> Table:
    """`zone` is for an exchange's times without an offset. Those in Sunvane's layout stay as written."""
    if is_document(data):
        return read_entsoe_prices(data, revision)
    try:
        table = timed_table(data, limit, settings)
    except OtherLayoutError as error:
        if (exported := _exported(data, zone, limit, settings)) is None:
            raise error from None
        table = exported
    table = renamed(table, price_name)
    if table.whole and not set(PRICES) & set(table.columns):
        raise InputError(f"it needs one or more of the columns {', '.join(PRICES)}")
    if unread := unread_prices(table.columns):
        note = f"passed over {shown(unread, 200)}; prices are per MWh, in {', '.join(PRICES)}"
        table = replace(table, notes=[*table.notes, note])
    return table


def exported_columns(data: bytes) -> list[str]:
    """The names of an export's columns, less those that hold its times."""
    with suppress(InputError):
        layout = find_layout(read_sheet(data, SheetRequest(MAX_UNPACKED_BYTES, is_data, head=True)))
        groups = [""] * (len(layout.sheet.rows) - layout.first)
        times = read_timeline(layout, ExportFormat(date_order="dmy"), "UTC", groups, []).columns
        return [column_name(name) for i, name in enumerate(layout.names) if i not in times]
    return []


def _exported(data: bytes, zone: str | None, limit: int, settings: ExportFormat) -> Table | None:
    """Times as exports write them: in ranges, over several columns or as numbered periods."""
    try:
        layout = find_layout(read_sheet(data, SheetRequest(limit, is_data, settings.sheet)))
    except InputError:
        return None
    names = list(map(column_name, layout.names))
    if not any(map(price_name, names)):
        return None
    notes, bad = list[str](), list[BadRow]()
    cells = {name: layout.cells(i) for i, name in enumerate(names)}
    groups = cells.get("market") or [""] * (len(layout.sheet.rows) - layout.first)
    timeline = read_timeline(layout, settings, zone, list(map(str, groups)), notes)
    if (label := timeline.label or settings.label) is None:
        name = shown(layout.names[timeline.sources[0]])
        raise InputError(
            f"{name} may mark starts or ends; call the column interval_start or interval_end"
        )
    values = {name: cells[name] for name in cells if price_name(name) or name in _LABELS}
    rows: list[tuple[str, Row | str, object]] = []
    for index in timed_rows(layout, timeline, [""] * len(groups), bad, notes):
        row: Row = {name: column[index] for name, column in values.items()}
        time, length = timeline.time[index], timeline.length.get(index)
        row[f"interval_{label}"] = iso(time)
        if length and label == "start":
            row["interval_end"] = iso(time + length)
        elif length:
            row["interval_start"] = iso(time - length)
        text = layout.sheet.text(layout.first + index)
        if index in timeline.ambiguous:
            rows.append((layout.place(index), GIVEN_ONCE, text))
        elif index in timeline.skipped and label == "start":
            notes.append(f"left out {layout.place(index)}, in the hour that the clocks skipped")
        else:
            rows.append((layout.place(index), row, text))
    rows += [(row.place, row.reason, row.text) for row in bad]
    decimal = settings.decimal or layout.sheet.decimal(chain.from_iterable(values.values()))
    return Table(list(values), iter(rows), decimal, notes=notes)
