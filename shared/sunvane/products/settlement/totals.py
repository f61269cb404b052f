"""Settled steps summed over days and months, for the API, the metrics and the report."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np
import pandas as pd

from sunvane.core.arrays import floats
from sunvane.messages.money import Money, Settlement, VendorGap
from sunvane.products.bids import mwh_per_step

DIGITS = 6  # of an amount; a step of a rooftop plant earns less than a cent
_COUNTS = ("steps", "settled", "estimated", "unsettled", "no_bid", "no_reading", "no_price")
_SUMS = (
    *("energy_mwh", "revenue", "imbalance_cost"),
    *("perfect_revenue", "gap_to_perfect", "trading_gain"),
)


def _sum(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None and not np.isnan(value)]
    return round(float(sum(known)), DIGITS) + 0.0 if known else None


def day_total(day: Settlement) -> Money:
    revenue, own = floats(day.revenue), floats(day.bid_revenue)
    perfect, settled, counts = (
        floats(day.perfect_revenue),
        np.isfinite(revenue),
        Counter(day.status),
    )
    vendors = {}
    for name, listed in day.vendor_revenue.items():
        theirs = floats(listed)
        if (shared := np.isfinite(theirs + own)).any():
            earned, gain = _sum(theirs[shared]), _sum(own - theirs)
            vendors[name] = VendorGap(steps=shared.sum(), revenue=earned or 0, gain=gain or 0)
    return Money(
        period=str(day.day),
        steps=len(revenue) - counts["open"],
        settled=settled.sum(),
        estimated=counts["estimated"],
        unsettled=(~settled).sum() - counts["open"],
        no_bid=counts["no-bid"],
        no_reading=counts["no-reading"],
        no_price=counts["no-price"],
        energy_mwh=_sum(floats(day.delivered)[settled] * mwh_per_step(day.unit, day.step_seconds)),
        revenue=_sum(revenue),
        imbalance_cost=_sum(day.imbalance_cost),
        perfect_revenue=_sum(perfect),
        gap_to_perfect=_sum(perfect - revenue),
        trading_gain=_sum(revenue - own),
        vendors=vendors,
    )


def added(period: str, parts: Sequence[Money]) -> Money:
    vendors = {}
    for name in sorted({name for part in parts for name in part.vendors}):
        gaps = [dict(part.vendors[name]) for part in parts if name in part.vendors]
        vendors[name] = {field: _sum(gap[field] for gap in gaps) for field in gaps[0]}
    counts = {name: sum(getattr(part, name) for part in parts) for name in _COUNTS}
    sums = {name: _sum(getattr(part, name) for part in parts) for name in _SUMS}
    return Money.model_validate({"period": period, **counts, **sums, "vendors": vendors})


def by_month(days: Iterable[Money]) -> list[Money]:
    """From days in order."""
    return [added(month, [*parts]) for month, parts in groupby(days, lambda day: day.period[:7])]


def money_frame(rows: Sequence[Money], currency: str | None) -> pd.DataFrame:
    """Each vendor has the columns `steps_with_VENDOR`, `revenue_of_VENDOR` and `gain_over_VENDOR`."""
    table = pd.DataFrame([dict(row) for row in rows], columns=["period", *_COUNTS, *_SUMS])
    table.insert(1, "currency", currency)
    for name in sorted({name for row in rows for name in row.vendors}):
        gaps = [row.vendors.get(name) for row in rows]
        table[f"steps_with_{name}"] = [gap.steps if gap else 0 for gap in gaps]
        table[f"revenue_of_{name}"] = floats([gap.revenue if gap else None for gap in gaps])
        table[f"gain_over_{name}"] = floats([gap.gain if gap else None for gap in gaps])
    return table.astype(dict.fromkeys(_SUMS, float))
