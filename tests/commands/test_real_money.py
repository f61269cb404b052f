"""The trading track of HEFTCom2024, counted here as its organisers counted it."""

import pandas as pd
import pytest

from support.commands import sunvane


@pytest.mark.slow
def test_best_value_bids_earn_what_second_place_did(market, tmp_path):
    folder = market / "gb-2024"
    period = "--from", "2024-02-19", "--to", "2024-05-19", "--issue", "day-ahead"
    options = "--quantiles", "9", "--models", "combined", "--out", tmp_path
    sunvane("backtest", folder / "sunvane.toml", *period, *options)

    bid = pd.read_csv(tmp_path / "bids.csv", index_col="valid_time")["bid"] / 2
    power = pd.read_csv(folder / "readings.csv.gz").groupby("interval_end")["power"].sum()
    prices = pd.read_csv(folder / "prices.csv.gz", index_col="interval_end").loc[bid.index]
    imbalance = power[bid.index] / 2 - bid
    revenue = bid * prices["price"] + imbalance * (prices["price_imbalance"] - 0.07 * imbalance)
    assert (revenue.count(), bid.between(0, 1800).all()) == (4320, True)
    assert (bid.index[0], bid.index[-1]) == ("2024-02-19T23:30:00Z", "2024-05-19T23:00:00Z")
    assert revenue.sum() >= 88.29e6

    [money] = pd.read_csv(tmp_path / "tables/money.csv").to_dict("records")
    assert (money["settled"], money["steps_with_geb"]) == (4320, 4320)
    assert money["revenue"] == pytest.approx(revenue.sum(), abs=1)
    assert [round(money[n] / 1e6, 2) for n in ("perfect_revenue", "revenue_of_geb")] == [
        92.03,
        87.63,
    ]
