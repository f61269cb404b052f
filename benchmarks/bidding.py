"""Chooses the settings of `bidding = "best-value"`, on prices from before the scored period.

    python benchmarks/bidding.py ../shared/market/gb-2024/prices.csv.gz

Under a single price, moving a bid by `d` MWh from an unbiased forecast adds `d·spread - 0.07·d²`
on average, whatever the forecast is. So the settings can be chosen on prices alone. Each day of
the last year is bid at its gate with the prices known by then. One setting at a time is changed,
as long as that earns more.
"""

import sys
from functools import cache

import numpy as np
import pandas as pd

from sunvane.core.times import DAY, HOUR, MINUTE, parse_time
from sunvane.products.spreads import WINDOW, SpreadSettings, expected_costs

END = parse_time("2024-02-18T23:00Z")  # no later price is read
STEP, ZONE, IMPACT = 30 * MINUTE, "UTC+01:00", 0.07
KNOWN_BEFORE = DAY + 13 * HOUR + 40 * MINUTE  # the delay of prices, and from the gate to the day
PLAIN = SpreadSettings(1e9, False, 1e9, 0, 0, 0, 3, 0)  # the past year's mean by time of day
CHOICES = {
    "half_life": (30, 45, 90, 180, 1e9),
    "rescale": (False, True),
    "clip": (2, 3, 4, 6),  # always some, so that one price spike cannot swing a bid
    "smoothing": (0, 0.6, 1, 2),
    "level_doubt": (0, 1, 4, 16, 64),
    "pattern_doubt": (0, 0.5, 1, 2, 4),
    "recent_weight": (0, 0.1, 0.2, 0.3, 0.5),
    "recent_half_life": (1, 2, 4, 8),
}


def main(path: str) -> None:
    prices = pd.read_csv(path, parse_dates=["interval_end"])
    prices.index = (prices["interval_end"] - pd.Timestamp(0, tz="UTC")) // pd.Timedelta("1s")
    ends = np.arange(prices.index[0], END + 1, STEP)
    spread = (prices["price"] - prices["price_imbalance"]).reindex(ends).to_numpy()

    @cache
    def gains(settings: SpreadSettings) -> np.ndarray:
        """Each day's mean gain in a half-hour."""
        by_day = []
        for start in range(END - 364 * DAY, END, DAY):
            past = (ends <= start - KNOWN_BEFORE) & (ends > start - KNOWN_BEFORE - WINDOW)
            day = (ends > start) & (ends <= start + DAY)
            expected = expected_costs(ends[past], spread[past], ends[day], STEP, ZONE, settings)
            move = expected / (2 * IMPACT)
            by_day.append(np.nanmean(move * spread[day] - IMPACT * move**2))
        return np.array(by_day)

    def show(label: str, settings: SpreadSettings) -> None:
        quarters = " ".join(f"{part.mean():6.0f}" for part in np.split(gains(settings), 4))
        print(f"{label:28} {gains(settings).mean():7.1f}   {quarters}", flush=True)

    print(f"{'':28} £ a half-hour, and by quarter")
    show("plain mean", best := PLAIN)
    before = None
    while best != before:
        before = best
        for name, values in CHOICES.items():
            tried = [best, *(best._replace(**{name: value}) for value in values)]
            if (chosen := max(tried, key=lambda settings: gains(settings).mean())) != best:
                show(f"{name} = {getattr(chosen, name):g}", best := chosen)
    print(best, "is" if best == SpreadSettings() else "is not", "what Sunvane uses")


if __name__ == "__main__":
    main(sys.argv[1])
