"""Injects faults into the public data sets at random dates, and measures how soon each is found.

The comparison is a plain threshold on the 7-day MAE of the same baseline, set afterwards to the same
rate of false alarms.
"""

import argparse
import copy
from collections import defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from targets import DATA

from sunvane.backtesting import site_data
from sunvane.config import load_config
from sunvane.core.processes import cores, pool
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR
from sunvane.ingest.files import read_history
from sunvane.ingest.meter import Meter
from sunvane.ingest.validation import Validator
from sunvane.messages.deliveries import Sample
from sunvane.messages.flags import Flag
from sunvane.models import plant
from sunvane.models.history import ReadingBatch, TimeSeries
from sunvane.verification.drift.cusum import THRESHOLD, DriftDetector
from sunvane.verification.drift.evidence import (
    EARLIER_RUN_LEAD,
    Baseline,
    CrossChecks,
    consensus,
    day_sample,
)
from sunvane.verification.drift.monitor import STUCK_FOR

LONGEST = 28  # days that a fault is followed


class Fault(NamedTuple):
    cause: str
    feed: float = 1
    everywhere: bool = False  # the neighbours' feed too
    late: int = 0
    power: float = 1


FAULTS = {
    "feed × 1.3, at all sites": Fault("weather-feed", feed=1.3, everywhere=True),
    "feed × 1.3, at one site": Fault("weather-feed", feed=1.3),
    "feed 3 h late": Fault("weather-feed", everywhere=True, late=3 * HOUR),
    "30% of the plant lost": Fault("plant", power=0.7),
}
# The stuck meter in the README of gefcom2014-wind, and the two in that of pvod.
LISTED = {"wind-06": 2, "station01": 2}


class Plant(NamedTuple):
    site: Site
    forecast: TimeSeries  # the newest for each step
    earlier: TimeSeries
    power: TimeSeries
    ledger: ReadingBatch


def plants(name):
    config = load_config(DATA / name / "sunvane.toml")
    read_history(config, validator := Validator(config))
    data, by_site = site_data(validator, list(config.sites)), {}
    for site in config.site:
        records = data[site.id]
        valid = np.concatenate([run.valid for run in records.runs])
        lead = np.concatenate([run.valid - run.available_at for run in records.runs])
        driver = np.concatenate([plant.driver(site, run) for run in records.runs])
        forecasts = (
            TimeSeries().updated(valid[lead > s], driver[lead > s]) for s in (0, EARLIER_RUN_LEAD)
        )
        power, storm = (
            records.readings.as_of(2**62),
            records.readings.latest_flags() & Flag.STORM > 0,
        )
        power = TimeSeries(power.time, np.where(storm, np.nan, power.power))
        by_site[site.id] = Plant(site, *forecasts, power, records.readings)
    return by_site


def day(subject, neighbours, start, fault=None, began=0):
    site, fault = subject.site, fault or Fault("")
    ends = np.arange(start + site.step, start + DAY + 1, site.step)

    def fed(series, faulty):
        return np.where(faulty, fault.feed * series.at(ends - fault.late), series.at(ends))

    checks = CrossChecks(
        consensus([fed(other.forecast, fault.everywhere) for other in neighbours], len(ends)),
        consensus([other.power.at(ends) / other.site.capacity for other in neighbours], len(ends)),
        ends * np.nan,  # these data sets have one source each
        np.where(  # where it is the newest run itself, that stays so
            subject.earlier.at(ends) == subject.forecast.at(ends),
            np.nan,
            fed(subject.earlier, ends > began + EARLIER_RUN_LEAD),
        ),
    )
    return day_sample(
        site, ends, fed(subject.forecast, True), fault.power * subject.power.at(ends), checks
    )


def step(site, detector, past, start, errors, baselines, sound_until):
    """`baselines` keeps those made of days before `sound_until`, which no fault has touched."""
    days = tuple(detector.baseline_days(site, past, start))
    if days and len(past[start].pairs):
        sound = days[-1] < sound_until
        baseline = (sound and baselines.get(days)) or Baseline(site, [past[t] for t in days])
        if sound:
            baselines[days] = baseline
        detector.update(start, evidence := baseline.evidence(past[start]), THRESHOLD[site.kind])
        errors.append((evidence.absolute_error, len(past[start].pairs)))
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
        flagged |= {s.end for s in meter.publish(end) if s.flags & Flag.STUCK}
        if len(flagged) * site.step >= STUCK_FOR:
            break
    return (end - power.time[at]) / DAY


def study(name, trials, alone):
    results, rng = [], np.random.default_rng(0)
    every = plants(name)
    for subject in every.values():
        site, forecast, _, power, ledger = subject
        neighbours, baselines = [every[other] for other in site.neighbours if not alone], {}
        starts = range(
            int(power.time[0]) // DAY * DAY, int(min(power.time[-1], forecast.time[-1])), DAY
        )
        past = {start: day(subject, neighbours, start) for start in starts}
        detector, errors, states, mae, alarms = DriftDetector(), [], {}, {}, 0
        for start in starts:
            quiet = detector.raised is None
            if quiet and errors and errors[-1][1] and start + LONGEST * DAY in past:
                states[start] = copy.deepcopy(detector), errors[-7:]
            mae[start] = step(site, detector, past, start, errors, baselines, 2**62)
            alarms += quiet and detector.raised is not None
        stuck = "".join(map(str, (ledger.latest_flags() & Flag.STUCK > 0).astype(int))).split("0")
        alarms += max(
            sum(len(run) * site.step >= STUCK_FOR for run in stuck) - LISTED.get(site.id, 0), 0
        )
        usual, injected = np.nanmean(list(mae.values())), defaultdict(list)
        for first in rng.choice(list(states), trials, replace=False).tolist():
            injected["stuck meter"].append((stuck_delay(site, power, rng), "meter", None))
            for label, fault in FAULTS.items():
                if site.kind == "wind" and "late" in label:
                    continue
                (detector, errors), days, delay, cause, trace = (
                    copy.deepcopy(states[first]),
                    dict(past),
                    LONGEST,
                    None,
                    [],
                )
                for count in range(LONGEST):
                    start = first + count * DAY
                    days[start] = day(subject, neighbours, start, fault, first)
                    trace.append(
                        step(site, detector, days, start, errors, baselines, first) / usual
                    )
                    if cause is None and (finding := detector.finding()):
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
    parser.add_argument("--alone", action="store_true", help="as if no site had neighbours")
    arguments = parser.parse_args()
    report(arguments.trials, arguments.alone)


def report(trials=20, alone=False):
    """Prints the table, and says whether the targets are met."""
    names = sorted(path.parent.name for path in DATA.glob("*/sunvane.toml"))
    with pool(cores()) as workers:
        studies = workers.map(partial(study, trials=trials, alone=alone), names)
        results = [row for rows in studies for row in rows]
    print(
        "| Sites | Fault | Trials | Median delay | 90% within | Right cause | Rolling MAE, median |"
    )
    print("|---|---|---|---|---|---|---|")
    rates, met = [], True
    for kind in ("wind", "solar"):
        _, traces, alarms, injected = zip(*(row for row in results if row[0] == kind), strict=True)
        years, level = (
            sum(np.isfinite(t).sum() for t in traces) / 365,
            plain_threshold(traces, sum(alarms)),
        )
        rates.append(
            f"{kind}: {sum(alarms)} false alarms in {years:.1f} site-years, {sum(alarms) / years:.2f} a year"
        )
        met &= sum(alarms) <= years
        for label in injected[0]:
            delays, causes, mae = zip(
                *(case for site in injected for case in site[label]), strict=True
            )
            met &= not label.startswith("feed × 1.3") or np.median(delays) <= 7
            plain = [
                np.append(trace > level, True).argmax() + 1 for trace in mae if trace is not None
            ]
            right = np.mean([cause == FAULTS.get(label, Fault("meter")).cause for cause in causes])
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
    return met


if __name__ == "__main__":
    main()
