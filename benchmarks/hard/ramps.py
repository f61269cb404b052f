"""The skill of ramp warnings, just as they were issued."""

import numpy as np

from hard.outages import all_of_gefcom2014
from hard.trials import Row, backtest, midnight
from sunvane.core.times import DAY, HOUR
from sunvane.products.warnings.ramps import USUAL_SIZE, moves


def _ramped(readings, valid, sign):
    """Whether the readings ramp by the default size within the default three hours."""
    return bool((moves(readings.at(valid), 3, sign) >= USUAL_SIZE).any())


def _brier_skill(outcome, since):
    """Of a ramp in each direction within a forecast's 24 h. With no warning, the probability is 0.

    Climatology is each farm's share of such days before `since`.
    """
    warned, usual, happened = [], [], []
    for site in outcome.backtest.models:
        readings, hours = outcome.measured(site), HOUR * np.arange(1, 25)
        for sign in (1, -1):
            days = range(int(readings.time[0]) // DAY * DAY, since, DAY)
            rate = np.mean([_ramped(readings, day + hours, sign) for day in days])
            for own in outcome.forecasts:
                if own.site == site and own.issue_time >= since and not any(own.fallback):
                    listed = [w for w in own.warnings if w.name == "ramp" and w.size * sign > 0]
                    warned.append(1 - np.prod([1 - w.probability for w in listed]))
                    usual.append(rate)
                    happened.append(_ramped(readings, np.array(own.valid_time), sign))
    ours, theirs = (np.mean((np.array(p) - happened) ** 2) for p in (warned, usual))
    return 1 - ours / theirs


def skill():
    asked = {"refit": "quarterly", "preset": "light"}
    outcomes = {
        "GEFCom2014": (all_of_gefcom2014(), "2013-01-01"),
        "GEFCom2012": (
            backtest("gefcom2012-wind", "2011-01-01", "2012-06-27", **asked),
            "2011-01-01",
        ),
    }
    for name, (outcome, since) in outcomes.items():
        found = _brier_skill(outcome, midnight(since))
        yield Row(
            f"Ramp warnings, {name}",
            "Brier skill against climatology",
            f"{found:+.2f}",
            "> 0",
            found > 0,
        )
