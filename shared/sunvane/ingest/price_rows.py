"""Checks a table of a market's prices, and says for which interval each holds and when it was known."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from itertools import groupby, pairwise
from math import gcd
from typing import NamedTuple

from sunvane.config.market import Market
from sunvane.core.errors import InputError, shown
from sunvane.core.times import DAY, HOUR, format_duration, iso
from sunvane.ingest.rows import check_version, number_in, revision_in, text_in
from sunvane.ingest.spans import BadItem, Checked, Series, Span, check_rows, known_at
from sunvane.messages import RawPrice
from sunvane.readers.cells import name_in
from sunvane.readers.price_tables import IMBALANCE_PRICES, PRICES
from sunvane.readers.table import Row, Table

MAX_PRICE = 1e12  # per MWh; far above any cap, in any currency
LONGEST = DAY + HOUR  # of one price's interval
_STEADY = 3  # equal gaps in a row that show a spacing, rather than rows that are missing
_OTHER_ENERGY = re.compile(r"(/|per) ?[kg]?wh", re.I)
_CURRENCY = re.compile(r"(?!.WH|PER)[A-Z]{3}\b")
_SIGNS = str.maketrans({"€": "EUR", "£": "GBP"})


class _Draft(NamedTuple):
    market: str
    span: Span
    values: dict[str, float]
    revision: int
    available_at: int | None


def lengths_of(times: Iterable[int], step: int) -> dict[int, int]:
    """The length of the interval that ends at each time, from their spacing, or else `step`."""
    ordered = sorted(set(times))
    gaps = [later - earlier for earlier, later in pairwise(ordered)]
    steady: list[int | None] = []
    for gap, equal in groupby(gaps):
        count = len(list(equal))
        shows = gap <= HOUR and (count >= _STEADY or count == len(gaps) > 1)
        steady += [gap if shows else None] * count
    usual, lengths = next(filter(None, steady), step), {}
    # The first row has no gap before it, so the one after it stands in.
    sides = zip([*(gaps[:1] or [step]), *gaps], [None, *steady], [*steady, None], strict=True)
    for time, (gap, before, after) in zip(ordered, sides, strict=False):
        usual = before or usual
        lengths[time] = usual if gap == usual else min(usual, after or usual, gap)
    return lengths


def _market_in(row: Row, markets: Mapping[str, Market], usual: str | None) -> str:
    if row.get("market") in (None, ""):
        if usual is None:
            raise InputError("market is missing" if markets else "there is no [market.NAME] table")
        return usual
    if (name := name_in(text_in(row, "market"))) not in markets:
        raise InputError(f"unknown market {shown(name)}; no [market.NAME] table has that name")
    return name


@lru_cache(64)
def _check_price_unit(stated: str, currency: str | None) -> None:
    if _OTHER_ENERGY.search(stated):
        raise InputError(f"its price is in {shown(stated)}, but must be per MWh")
    named = _CURRENCY.match(stated.translate(_SIGNS).upper())
    if currency and named and named[0] != currency:
        raise InputError(
            f"its price is in {named[0]}, but the market's currency is {currency}; "
            "Sunvane converts nothing"
        )


def price_in(row: Row, name: str, table: Table, market: Market) -> float | None:
    """Per MWh and in the market's currency, wherever the table says what it is in."""
    if (value := number_in(row, name, table.decimal)) is None:
        return None
    if abs(value) > MAX_PRICE:
        raise InputError(f"{name}: {value:g} is beyond the limit of {MAX_PRICE:g}")
    for stated in filter(None, (table.units.get(name), row.get("unit"), row.get("currency"))):
        _check_price_unit(str(stated).strip()[:40], market.currency)
    return value


def check_prices(
    table: Table, markets: Mapping[str, Market], usual: str | None, revision: int = 0
) -> Checked[RawPrice]:
    """`usual` (a market) and `revision` are for rows that give none."""

    areas = defaultdict[str, set[str]](set)

    def series_of(row: Row) -> Series:
        name = _market_in(row, markets, usual)
        return Series(markets[name].timezone, (name, revision_in(row, revision)))

    def draft_in(row: Row, span: Span) -> _Draft:
        check_version(row)
        if not (columns := [name for name in PRICES if name in row]):
            raise InputError(f"it needs one or more of {', '.join(PRICES)}")
        if span.start and span.end and span.end - span.start > LONGEST:
            raise InputError("its interval is longer than the limit of one day")
        market = markets[name := _market_in(row, markets, usual)]
        values = {n: v for n in columns if (v := price_in(row, n, table, market)) is not None}
        known = known_at(row, market.timezone)
        if area := name_in(row.get("area")):
            areas[name].add(area)
        return _Draft(name, span, values, revision_in(row, revision), known)

    drafts = check_rows(table, series_of, draft_in)
    by_market: defaultdict[str, list[tuple[_Draft, str, object]]] = defaultdict(list)
    for row in drafts.good:
        by_market[row[0].market].append(row)
    checked = Checked[RawPrice](bad=drafts.bad, notes=drafts.notes)
    for name, own in by_market.items():
        if len(areas[name]) > 1:
            raise InputError(f"its rows differ in area, {shown(sorted(areas[name]))}; send one")
        _complete(own, markets[name], checked)
    return checked


def _complete(
    drafts: list[tuple[_Draft, str, object]], market: Market, checked: Checked[RawPrice]
) -> None:
    """Give each of a market's rows its whole interval and its `available_at`."""
    ends = [draft.span.end for draft, _, _ in drafts if draft.span.end]
    starts = [draft.span.start for draft, _, _ in drafts if draft.span.start]
    step = market.step or max(gcd(HOUR, *ends, *starts), HOUR // 4)
    before = lengths_of(ends, step)
    after = lengths_of((-start for start in starts), step)  # the same, with time reversed
    assumed, early, empty = set(), 0, 0
    for (name, span, values, revision, stated), place, original in drafts:
        start, end = span.whole(before[span.end] if span.end else after[-(span.start or 0)])
        if not all(span):
            assumed.add(end - start)
        empty += not values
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
                checked.good.append((price, place, original))
    if assumed - {market.step}:
        lengths = " and ".join(map(format_duration, sorted(assumed, reverse=True)[:5]))
        checked.notes.append(f"assumed that the prices are for intervals of {lengths}")
    if empty:
        checked.notes.append(f"passed over {empty} rows without a price")
    if early:
        checked.notes.append(
            f"{early} rows have an available_at before their interval; their imbalance prices "
            "count as known price_delay after its end"
        )


class PriceLedger:
    """The prices read so far, to tell a repeat from a contradiction."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, int | None, int, int], list[RawPrice]] = {}

    def sift(self, checked: Checked[RawPrice]) -> list[RawPrice]:
        """The prices that are no repeats. Contradictions are added to the bad rows."""
        prices = []
        for price, place, original in checked.good:
            try:
                prices += [price] * self._is_new(price)
            except InputError as error:
                checked.bad.append(BadItem(place, str(error), original))
        return prices

    def _is_new(self, price: RawPrice) -> bool:
        key = price.market, price.interval_start, price.interval_end, price.revision
        known = self._known.setdefault(key, [])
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
    return replace(table, rows=kept)
