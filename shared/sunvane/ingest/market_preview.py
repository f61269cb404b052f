"""Files of prices, trades and outage messages as Sunvane understands them, without a configuration."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from sunvane.config.market import Market
from sunvane.core.errors import InputError
from sunvane.core.site import Site
from sunvane.core.times import MINUTE, iso
from sunvane.ingest.files import InputFile, naming
from sunvane.ingest.price_rows import PriceLedger, check_prices
from sunvane.ingest.spans import Checked
from sunvane.ingest.trades import Subject, check_trades, read_trade_table
from sunvane.readers.cells import name_in
from sunvane.readers.outages import read_outages
from sunvane.readers.price_tables import PRICES, read_price_table
from sunvane.readers.settings import ExportFormat, setting
from sunvane.readers.table import Row, Table

_TIMES = ("interval_start", "interval_end")
_ANY_CAPACITY = 1e15


class MarketPreview:
    """Collects the rows of several files of one kind."""

    def __init__(self, settings: ExportFormat, step: int | None) -> None:
        self._settings, self._step, self._ledger = settings, step, PriceLedger()
        self._market = Market.model_construct(timezone=settings.timezone or "", step=step)
        self._rows: list[Row] = []
        self.notes: list[str] = []
        self.bad_rows: list[str] = []

    def table(self, kind: str, files: Sequence[InputFile]) -> pd.DataFrame:
        read = {"prices": self._prices, "trades": self._trades, "availability": self._outages}[kind]
        for file in files:
            with naming(file.origin):
                read(file)
        if not self._rows:
            raise InputError([*self.bad_rows, f"{files[0].origin}: it has no {kind}"][0])
        frame = pd.DataFrame(self._rows)
        unused = [name for name in frame if frame[name].isna().all() and name != "power"]
        return frame.drop(columns=unused)

    def _report(self, origin: str, checked: Checked[Any]) -> None:
        self.notes += checked.notes
        for place, reason, _, _ in checked.bad:
            reason = reason.replace("set timezone on the market", setting("timezone"))
            self.bad_rows.append(f"{origin}, {place}: {reason}")

    def _prices(self, file: InputFile) -> None:
        table = read_price_table(file.data, self._settings.timezone, settings=self._settings)
        rows = list(table.rows)
        names = {name_in(row.get("market")) for _, row, _ in rows if isinstance(row, dict)}
        table = Table(table.columns, iter(rows), table.decimal, table.whole, notes=table.notes)
        checked = check_prices(table, dict.fromkeys({"", *names}, self._market), "")
        for price in self._ledger.sift(checked):
            times = {name: iso(getattr(price, name)) for name in _TIMES}
            values = {name: getattr(price, name) for name in PRICES}
            row = {"market": price.market or None, **times, **values, "revision": price.revision}
            stated = "available_at" in table.columns
            self._rows.append(
                row | {"available_at": iso(price.available_at or 0) if stated else None}
            )
        self._report(file.origin, checked)

    def _trades(self, file: InputFile) -> None:
        market = self._market.model_copy(update={"step": self._step or 15 * MINUTE})

        def subject_in(row: Row) -> Subject:
            site = Site.model_construct(
                id=name_in(row.get("site")), kind="wind", capacity=_ANY_CAPACITY
            )
            return Subject(site, market)

        table = read_trade_table(file.data, settings=self._settings)
        checked = check_trades(table, subject_in)
        for trade, _, _ in checked.good:
            row = trade.model_dump(mode="json", exclude={"version"})
            self._rows.append(row | {"site": trade.site or None, "id": trade.id or None})
        self.notes.append("power is what is sold, in MW or else as the column power gives it")
        if not self._step:
            self.notes.append(f"assumed a market with steps of 15min; otherwise {setting('step')}")
        self._report(file.origin, checked)

    def _outages(self, file: InputFile) -> None:
        if (messages := read_outages(file.data)) is None:
            raise InputError("it holds no outage messages of ENTSO-E's or Elexon's")
        for place, message, _ in messages:
            if isinstance(message, InputError):
                self.bad_rows.append(f"{file.origin}, {place}: {message}")
                continue
            head = {"id": message.id, "revision": message.revision}
            head |= {"available_at": iso(message.published), "unit": message.unit_names[0]}
            head |= {"capacity": message.capacity, "cancelled": not message.periods}
            periods: list[Row] = [
                {"start": iso(start), "end": iso(end), "available_capacity": power}
                for start, end, power in message.periods
            ]
            self._rows += [period | head for period in periods or [{}]]
        self.notes.append("a row for each period of each revision of a unit's message, in MW")
