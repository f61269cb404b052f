"""Injects faults into the public data sets at random dates, and measures how soon each is found.

The comparison is a plain threshold on the 7-day MAE of the same baseline, set afterwards to the same
rate of false alarms.
"""

import argparse
import copy
from collections import defaultdict
from functools import cache

import numpy as np
import pandas as pd
from targets import DATA

from sunvane.config import load_config
from sunvane.drift import evidence
from sunvane.drift.watch import THRESHOLD, Watch
from sunvane.history import Series
from sunvane.intake.checks import Checker, Sample
from sunvane.intake.files import read_history
from sunvane.intake.meter import Meter
from sunvane.processes import cores, pool
from sunvane.quality.flags import Flag
from sunvane.times import DAY, HOUR
from sunvane_services.backtest.timeline import records_of, runs_by_site
from sunvane_services.verification.drift import STUCK_FOR

LONGEST = 56  # days that a fault is followed
FAULTS = {  # what is done to a day's forecast and power, and the cause that should be named
    "feed × 1.3": (lambda x, y, hour: (1.3 * x, y), "weather-feed"),
    "feed 3 h late": (lambda x, y, hour: (np.roll(x, 3 * hour), y), "weather-feed"),
    "30% of the plant lost": (lambda x, y, hour: (x, 0.7 * y), "plant"),
}
# The stuck meter in the README of gefcom2014-wind, and the two in that of pvod.
LISTED = {"wind-06": 2, "station01": 2}


@cache
def sites(name):
    """Each site with its forecast driver, its sound readings, and its ledger."""
    config = load_config(DATA / name / "sunvane.toml")
    read_history(config, checker := Checker(config))
    runs, found = runs_by_site(checker), []
    for site in config.site:
        records = records_of(config, site, checker, runs[site.id])
        valid = np.concatenate([run.valid for run in records.runs])
        forecast = Series().updated(
            valid, np.concatenate([evidence.driver(site, run) for run in records.runs])
        )
        found.append((site, forecast, records.ledger.as_of(2**62), records.ledger))
    return found


def day(site, forecast, power, start, fault=None):
    ends = np.arange(start + site.step, start + DAY + 1, site.step)
    x, y = forecast.at(ends), power.at(ends)
    return evidence.day_of(site, ends, *(fault(x, y, HOUR // site.step) if fault else (x, y)))


def step(site, watch, past, start, errors):
    if found := watch.weigh(site, past, start, past[start]):
        watch.take(start, found, THRESHOLD[site.kind])
        errors.append((found.absolute, len(past[start].pairs)))
    else:
        errors.append((0, 0))
    total, count = np.sum(errors[-7:], axis=0)
    return total / count if count else np.nan


def stuck_delay(site, power, rng):
    """Days until a meter that freezes at some real output has been flagged for long enough."""
    at = rng.choice(np.flatnonzero(power.power > 0.05 * site.capacity))
    meter, flagged = Meter(site, 0.75), set()
    for end in range(power.time[at], power.time[at] + 7 * DAY, site.step):
        meter.add(Sample(end, float(power.power[at]), 0, end, {}))
        flagged |= {s.end for s in meter.settle(end) if s.flags & Flag.STUCK}
        if len(flagged) * site.step >= STUCK_FOR:
            break
    return (end - power.time[at]) / DAY


def study(name, trials):
    results, rng = [], np.random.default_rng(0)
    for site, forecast, power, ledger in sites(name):
        starts = range(
            int(power.time[0]) // DAY * DAY, int(min(power.time[-1], forecast.time[-1])), DAY
        )
        past = {start: day(site, forecast, power, start) for start in starts}
        watch, errors, states, mae, alarms = Watch(), [], {}, {}, 0
        for start in starts:
            quiet = watch.raised is None
            if quiet and errors and errors[-1][1] and start + LONGEST * DAY in past:
                states[start] = copy.deepcopy(watch), errors[-7:]
            mae[start] = step(site, watch, past, start, errors)
            alarms += quiet and watch.raised is not None
        stuck = "".join(map(str, (ledger.latest_flags() & Flag.STUCK > 0).astype(int))).split("0")
        alarms += max(
            sum(len(run) * site.step >= STUCK_FOR for run in stuck) - LISTED.get(site.id, 0), 0
        )
        usual, injected = np.nanmean(list(mae.values())), defaultdict(list)
        for first in rng.choice(list(states), trials, replace=False).tolist():
            injected["stuck meter"].append((stuck_delay(site, power, rng), "meter", None))
            for label, (fault, _) in FAULTS.items():
                if site.kind == "wind" and "late" in label:
                    continue
                (watch, errors), days, delay, cause, trace = (
                    copy.deepcopy(states[first]),
                    dict(past),
                    LONGEST,
                    None,
                    [],
                )
                for count in range(LONGEST):
                    start = first + count * DAY
                    days[start] = day(site, forecast, power, start, fault)
                    trace.append(step(site, watch, days, start, errors) / usual)
                    if cause is None and (finding := watch.finding()):
                        delay, cause = count + 1, finding.cause
                injected[label].append((delay, cause, np.array(trace)))
        results.append((site.kind, np.array(list(mae.values())) / usual, alarms, injected))
    return results


def plain_threshold(traces, alarms):
    """The lowest multiple of a site's usual MAE that raises no more alarms. One clears below the usual."""

    def raised(level):
        states = [
            pd.Series(np.where(t > level, 1, np.where(t < 1, 0, np.nan))).ffill().fillna(0)
            for t in traces
        ]
        return sum((state.diff() == 1).sum() for state in states)

    return next(level for level in np.arange(1.05, 5, 0.01) if raised(level) <= alarms)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20, help="dates for each site")
    names, trials = (
        sorted(path.parent.name for path in DATA.glob("*/sunvane.toml")),
        parser.parse_args().trials,
    )
    with pool(cores()) as workers:
        results = [row for rows in workers.map(study, names, [trials] * len(names)) for row in rows]
    print(
        "| Sites | Fault | Trials | Median delay | 90% within | Right cause | Rolling MAE, median |"
    )
    print("|---|---|---|---|---|---|---|")
    rates = []
    for kind in ("wind", "solar"):
        _, traces, alarms, injected = zip(*(row for row in results if row[0] == kind), strict=True)
        years, level = (
            sum(np.isfinite(t).sum() for t in traces) / 365,
            plain_threshold(traces, sum(alarms)),
        )
        rates.append(
            f"{kind}: {sum(alarms)} false alarms in {years:.1f} site-years, {sum(alarms) / years:.2f} a year"
        )
        for label in injected[0]:
            delays, causes, mae = zip(
                *(case for site in injected for case in site[label]), strict=True
            )
            plain = [
                np.append(trace > level, True).argmax() + 1 for trace in mae if trace is not None
            ]
            right = np.mean([cause == FAULTS.get(label, (0, "meter"))[1] for cause in causes])
            shown = [
                f"{d:.2g} d" if d < LONGEST else f"> {LONGEST - 1} d"
                for d in (np.median(delays), np.quantile(delays, 0.9), np.median(plain or [np.inf]))
            ]
            cells = [
                kind,
                label,
                str(len(delays)),
                *shown[:2],
                f"{right:.0%}",
                shown[2] * bool(plain),
            ]
            print(f"| {' | '.join(cells)} |")
    print("", *rates, sep="\n")


if __name__ == "__main__":
    main()
