"""What kind of input a file holds, where nobody has said."""

from contextlib import suppress
from itertools import islice

from sunvane.config.tables import InputKind
from sunvane.core.errors import InputError
from sunvane.ingest.files import InputFile, unpacked
from sunvane.readers.market_documents import is_document, kind_of
from sunvane.readers.outages import is_remit
from sunvane.readers.price_tables import TIME_COLUMNS as DESK_TIMES
from sunvane.readers.price_tables import exported_columns, holds_only_prices
from sunvane.readers.table import Table, read_table
from sunvane.readers.weather_columns import TIME_COLUMNS, is_weather
from sunvane.readers.weather_files import format_of

_TELLTALE_COLUMNS: dict[InputKind, tuple[str, ...]] = {
    "nwp": ("valid_time", "issue_time", "init_time"),
    "availability": ("available_capacity", "set_point"),
}
_OF_TRADES = {"side", "buy/sell", "buy_sell", "buy_/_sell", "buysell", "b/s", "trade_id", "tradeid"}


def _holds_trades(data: bytes, head: Table) -> bool:
    """Readings have a site, a time and a power too, so it takes more to tell."""
    columns = set(head.columns)
    if columns & _OF_TRADES or {"id", "price"} <= columns:
        return True
    rows = islice(read_table(data, [DESK_TIMES]).rows, 100) if "kind" in columns else ()
    kinds = {str(row.get("kind")).strip().lower() for _, row, _ in rows if isinstance(row, dict)}
    return bool(kinds & {"auction", "day-ahead", "intraday"})


def stream_of(file: InputFile) -> InputKind:
    """By its format and its columns."""
    data = next(unpacked([file])).data
    if is_document(data):
        kinds: dict[str | None, InputKind] = {"prices": "prices", "availability": "availability"}
        return kinds.get(kind_of(data), "readings")
    if format_of(data):
        return "nwp"
    if is_remit(data):
        return "availability"
    for stream, names in _TELLTALE_COLUMNS.items():
        with suppress(InputError):
            columns = set(read_table(data, [names], head=True).columns)
            if columns & set(names) and (stream == "nwp" or {"start", "end"} <= columns):
                return stream
    with suppress(InputError):
        if is_weather(read_table(data, [TIME_COLUMNS], head=True)):
            return "nwp"
    try:
        head = read_table(data, [DESK_TIMES], head=True)
        if _holds_trades(data, head):
            return "trades"
        others = list(head.columns)
    except InputError:
        others = exported_columns(data)
    return "prices" if holds_only_prices(others) else "readings"
