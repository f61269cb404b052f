"""The arithmetic of settlement. Energy is in MWh, and an imbalance is delivered less sold."""

from typing import NamedTuple

import numpy as np

from sunvane.core.arrays import Floats
from sunvane.products.price_book import StepPrices
from sunvane.products.trade_book import SoldDay


class Amounts(NamedTuple):
    """For each step; NaN where a reading or a price is missing."""

    price_imbalance: Floats
    revenue: Floats
    imbalance_cost: Floats
    perfect_revenue: Floats


def _imbalance_price(imbalance: Floats, prices: StepPrices) -> Floats:
    return np.where(imbalance >= 0, prices.long, np.where(imbalance < 0, prices.short, np.nan))


def _imbalance_value(imbalance: Floats, prices: StepPrices, impact: float) -> Floats:
    """Each MWh of imbalance moves its price by `impact` against the plant."""
    return imbalance * (_imbalance_price(imbalance, prices) - impact * imbalance)


def revenue_of_bid(bid: Floats, delivered: Floats, prices: StepPrices, impact: float) -> Floats:
    """Had the bid been sold at the day-ahead price, and nothing else."""
    return bid * prices.day_ahead + _imbalance_value(delivered - bid, prices, impact)


def settle(
    sold: SoldDay, delivered: Floats, to_mwh: float, prices: StepPrices, impact: float
) -> Amounts:
    """`delivered` is power, as in `sold`, and `to_mwh` turns a step's power into its energy."""
    unpriced = np.where(sold.intraday_unpriced == 0, 0, sold.intraday_unpriced * prices.intraday)
    sales = to_mwh * (sold.value + sold.day_ahead_unpriced * prices.day_ahead + unpriced)
    imbalance = to_mwh * (delivered - sold.total)
    value = _imbalance_value(imbalance, prices, impact)
    amounts = np.array(
        [sales + value, imbalance * prices.day_ahead - value, to_mwh * delivered * prices.day_ahead]
    )
    whole = np.isfinite(amounts).all(axis=0)  # so that all sums are over the same steps
    return Amounts(_imbalance_price(imbalance, prices), *np.where(whole, amounts, np.nan))
