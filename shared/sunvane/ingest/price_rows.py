"""Checks a table of a market's prices, and says for which interval each holds and when it was known."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from math import gcd
from typing import NamedTuple

from sunvane.config.market import Market
from sunvane.core.errors import InputError, shown
from sunvane.core.times import DAY, HOUR, format_duration, iso
from sunvane.ingest.rows import number_in, revision_in, text_in
from sunvane.ingest.spans import TIME_COLUMNS, ZONE_SETTING, Span, Spans, span_in
from sunvane.messages import RawPrice
from sunvane.readers.cells import AmbiguousNumberError, name_in
from sunvane.readers.content import MAX_UNPACKED_BYTES
from sunvane.readers.table import Row, Table, read_table, time_in

IMBALANCE_PRICES = ("price_imbalance", "price_long", "price_short")
PRICES = ("price", *IMBALANCE_PRICES, "price_intraday", "cost_long", "cost_short")
MAX_PRICE = 1e12  # per MWh; far above any cap, in any currency
LONGEST = DAY + HOUR  # of one price's interval
_STEADY = 3  # equal gaps in a row that show a spacing, rather than rows that are missing


class BadPrice(NamedTuple):
    place: str
    reason: str
    original: object


class PriceRow(NamedTuple):
    price: RawPrice
    place: str
    original: object


@dataclass
class CheckedPrices:
    good: list[PriceRow] = field(default_factory=list)
    bad: list[BadPrice] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class _Draft(NamedTuple):
    market: str
    span: Span
    values: dict[str, float]
    revision: int
    available_at: int | None
    place: str
    original: object


def price_table(data: bytes, limit: int = MAX_UNPACKED_BYTES) -> Table:
    table = read_table(data, [TIME_COLUMNS], limit)
    if table.whole and not set(PRICES) & set(table.columns):
        raise InputError(f"it needs one or more of the columns {', '.join(PRICES)}")
    return table


def lengths_of(times: Iterable[int], step: int) -> dict[int, int]:
    """The length of the interval that ends at each time, from their spacing, or else `step`."""
    ordered = sorted(set(times))
    gaps = [later - earlier for earlier, later in pairwise(ordered)]
    steady: list[int | None] = []
    for gap, equal in groupby(gaps):
        count = len(list(equal))
        shows = gap <= HOUR and (count >= _STEADY or count == len(gaps) > 1)
        steady += [gap if shows else None] * count
    usual = next(filter(None, steady), None)
    lengths: dict[int, int] = {}
    for index, time in enumerate(ordered):
        before, after = steady[index - 1] if index else None, steady[index : index + 1]
        usual = before or (after[0] if after and not index else None) or usual
        gap = gaps[index - 1] if index else gaps[0] if gaps else HOUR
        lengths[time] = before or min(usual or step, (after and after[0]) or HOUR, gap)
    return lengths


def _market_in(row: Row, markets: Mapping[str, Market], usual: str | None) -> str:
    if row.get("market") in (None, ""):
        if usual is None:
            raise InputError("market is missing" if markets else "there is no [market.NAME] table")
        return usual
    if (name := name_in(text_in(row, "market"))) not in markets:
        raise InputError(f"unknown market {shown(name)}; no [market.NAME] table has that name")
    return name


def _values_in(row: Row, decimal: str | None) -> dict[str, float]:
    if row.get("version", 1) not in (1, "1"):
        raise InputError(f"version {shown(row['version'])} is unknown; this Sunvane reads 1")
    if not row.keys() & PRICES:
        raise InputError(f"it needs one or more of {', '.join(PRICES)}")
    values = {}
    for name in PRICES:
        if name in row and (value := number_in(row, name, decimal)) is not None:
            if abs(value) > MAX_PRICE:
                raise InputError(f"{name}: {value:g} is beyond the limit of {MAX_PRICE:g}")
            values[name] = value
    return values


def check_prices(
    table: Table,
    markets: Mapping[str, Market],
    usual: str | None,
    revision: int = 0,
    steps: Mapping[str, int] | None = None,
) -> CheckedPrices:
    """`usual` and `revision` are for rows that give none. `steps` stand in for a market's own."""
    checked, drafts = CheckedPrices(), list[_Draft]()
    spans = Spans[tuple[str, Row, object]]()

    def attempt(place: str, row: Row | str, original: object, held: bool, time: int | None) -> None:
        try:
            if isinstance(row, str):
                raise InputError(row)
            name = _market_in(row, markets, usual)
            zone, number = markets[name].timezone, revision_in(row, revision)
            if held:
                span = span_in(row, zone, time)
            elif read := spans.read(row, zone, (name, number), (place, row, original)):
                span = read
            else:
                return
            if span.start and span.end and span.end - span.start > LONGEST:
                raise InputError("its interval is longer than the limit of one day")
            stated = row.get("available_at") not in (None, "")
            known = time_in(row, "available_at", zone, ZONE_SETTING) if stated else None
            values = _values_in(row, table.decimal)
            drafts.append(_Draft(name, span, values, number, known, place, original))
        except InputError as error:
            if isinstance(error, AmbiguousNumberError) and table.whole:
                raise InputError(f"{place}: {error}") from None
            checked.bad.append(BadPrice(place, str(error), original))

    for place, row, original in table.rows:
        attempt(place, row, original, False, None)
    for (place, row, original), time in spans.release():
        attempt(place, row, original, True, time)
    by_market: defaultdict[str, list[_Draft]] = defaultdict(list)
    for draft in drafts:
        by_market[draft.market].append(draft)
    for name, own in by_market.items():
        market = markets[name]
        _complete(own, market, market.step or (steps or {}).get(name), checked)
    return checked


def _complete(
    drafts: list[_Draft], market: Market, step: int | None, checked: CheckedPrices
) -> None:
    """Give each of a market's rows its whole interval and its `available_at`."""
    ends = [draft.span.end for draft in drafts if draft.span.end]
    starts = [draft.span.start for draft in drafts if draft.span.start]
    step = step or max(gcd(HOUR, *ends, *starts), HOUR // 4)
    before = lengths_of(ends, step)
    after = lengths_of((-start for start in starts), step)  # the same, with time reversed
    assumed, early = set(), 0
    for name, span, values, revision, stated, place, original in drafts:
        if not values:
            continue
        end = span.end or (span.start or 0) + after[-(span.start or 0)]
        start = span.start or end - before[end]
        if not all(span):
            assumed.add(end - start)
        parts = [(values, stated or end + market.price_delay)]
        if stated and stated < start and values.keys() & IMBALANCE_PRICES:
            early += 1
            late = {name: values[name] for name in IMBALANCE_PRICES if name in values}
            ahead = {name: value for name, value in values.items() if name not in late}
            parts = [(ahead, stated), (late, end + market.price_delay)]
        head = {"market": name, "interval_start": start, "interval_end": end, "revision": revision}
        for part, known in parts:
            if part:
                price = RawPrice.model_validate({**head, **part, "available_at": known})
                checked.good.append(PriceRow(price, place, original))
    if assumed - {step}:
        spacing = " and ".join(map(format_duration, sorted(assumed, reverse=True)))
        checked.notes.append(f"by their spacing, the prices are for intervals of {spacing}")
    if early:
        checked.notes.append(
            f"{early} rows have an available_at before their interval; their imbalance prices "
            "count as known price_delay after its end"
        )


class PriceLedger:
    """The prices read so far, to tell a repeat from a contradiction."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, int, int], list[RawPrice]] = {}

    def is_new(self, price: RawPrice) -> bool:
        """Raises InputError if the same revision of one of its prices has another value."""
        known = self._known.setdefault((price.market, price.interval_end, price.revision), [])
        if price in known:
            return False
        for other in known:
            for name in PRICES:
                if len({getattr(price, name), getattr(other, name)} - {None}) > 1:
                    raise InputError(
                        f"{iso(price.interval_end)} appears twice, with different values of "
                        f"{name}; give a correction a higher revision"
                    )
        known.append(price)
        return True


def of_market(table: Table, name: str) -> Table:
    """The rows that a file in a market's `prices` holds for it: all, unless some name it."""
    if "market" not in table.columns:
        return table
    rows = list(table.rows)
    named = {name_in(row.get("market")) for _, row, _ in rows if isinstance(row, dict)}
    kept = (
        (place, row if isinstance(row, str) else {**row, "market": name}, original)
        for place, row, original in rows
        if isinstance(row, str) or name not in named or name_in(row.get("market")) in (name, "")
    )
    return Table(table.columns, kept, table.decimal, table.whole)
