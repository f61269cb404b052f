"""Outages and curtailment, announced or not."""

import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from hard.trials import Row, backtest, loss, midnight
from sunvane.core.times import DAY, HOUR, iso, parse_time
from support.commands import answer, eventually, serving
from support.fleet import WIND, write_project


@cache
def all_of_gefcom2014():
    asked = {"refit": "quarterly", "preset": "light"}
    return backtest("gefcom2014-wind", "2012-03-01", "2014-01-01", **asked)


def real():
    """`wind-08` reads zero for 132 hours."""
    began = parse_time("2012-04-26T21:00Z")
    asked = {"sites": ["wind-08"], "every": HOUR, "hours": 3}
    forecasts = backtest("gefcom2014-wind", "2012-04-01", "2012-05-03", **asked).forecasts
    during = [own for own in forecasts if DAY <= own.issue_time - began <= 132 * HOUR]
    worst = max(sum(own.delivered_mean) / sum(own.mean) for own in during)
    figure = "Highest delivered over available energy in the next 3 h, from the second day"
    yield Row("`wind-08`'s outage", figure, f"{worst:.0%}", "< 40%", worst < 0.4)

    delivered, available = (loss(all_of_gefcom2014().points(own)) for own in (True, False))
    yield Row(
        "GEFCom2014 wind as it is",
        "Loss of delivered power, and of available power in its place",
        f"{delivered:.5f}, {available:.5f}",
        "Lower",
        delivered < available,
    )


def injected():
    """For five days in every twenty, a farm loses a part of its turbines, or is capped."""
    start = midnight("2013-01-01")

    def hit(time):
        return time > start and (time - start - 1) // DAY % 20 >= 15

    faults = {
        "Half of a farm is out": lambda p: p / 2,
        "A farm is held at 30%": lambda p: min(p, 0.3),
    }
    for case, fault in faults.items():

        def alter(site, sample, fault=fault):
            struck = hit(sample.time) and sample.power is not None
            return sample._replace(power=fault(sample.power)) if struck else sample

        # Without neighbours, which the same fault would strike at the same time.
        asked = {"every": 6 * HOUR, "hours": 6, "sample": alter, "preset": "light"}
        asked["settings"] = {"neighbours": ()}
        outcome = backtest("gefcom2014-wind", "2013-01-01", "2013-04-01", **asked)
        both = pd.concat([outcome.points(own) for own in (True, False)], keys=[True, False])
        delivered, available = (
            loss(both[both["valid"].map(hit)].loc[own]) for own in (True, False)
        )
        figure = "Loss of delivered power in the next 6 h, against available power in its place"
        yield Row(case, figure, f"{delivered / available - 1:+.0%}")


def posted():
    """On the wall clock, over HTTP, with a simulated portfolio of two farms."""
    hour = int(time.time()) // HOUR * HOUR
    sites = [WIND, {**WIND, "id": "dale"}]
    tables = {"portfolio": [{"id": "all", "sites": ["hill", "dale"]}]}
    with tempfile.TemporaryDirectory() as folder:
        config = write_project(Path(folder), sites, hour - 40 * DAY, hour, **tables)
        with serving("run", config, "--data", Path(folder, "data")) as http:
            eventually(lambda: (answer(http, "sites/all") or {}).get("issue_time"), 600)
            delays = []
            for revision, left in enumerate([0, 10] * 3):
                entry = {"site": "hill", "start": iso(hour), "end": iso(hour + DAY)}
                sent = time.monotonic()
                change = {"available_capacity": left, "revision": revision}
                http.post("/api/v1/availability", json=entry | change).raise_for_status()

                def shows(site, left=left):
                    found = answer(http, f"sites/{site}/forecast")
                    return np.allclose(found["delivered_mean"][:12], found["mean"][:12]) == bool(
                        left
                    )

                eventually(lambda: shows("hill") and shows("all"))
                delays.append(time.monotonic() - sent)
                time.sleep(2)
    figure = "Longest wait until the site and its portfolio show it"
    yield Row("An outage is posted", figure, f"{max(delays):.1f} s", "≤ 10 s", max(delays) <= 10)
