"""`blend` beside OpenSTEF 4, on one GEFCom2014 wind farm and one solar plant.

Both fit once and forecast 21 levels for the next 90 days. OpenSTEF gets the site's weather, the
neighbours' main variable, and the readings for its lags, which are 72 h old or more. `blend` gets no
reading after its fit.

Forecasts are timed as a fleet issues them by default: each hour, with a new run every six. The fleet
is copies of the one site, which share no memory. OpenSTEF has no call for several sites, and keeps
nothing from one forecast to the next.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from speed.peers import Peer
from speed.public import known, loaded
from speed.timing import NotRunError, Row, seconds
from sunvane import scores
from sunvane.config.tables import LIVE_QUANTILES
from sunvane.core.processes import one_thread
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR, iso, parse_time
from sunvane.engine.forecaster import Forecaster
from sunvane.engine.issuing import issue
from sunvane.messages import Tick
from sunvane.models import MODELS, features
from sunvane.models.blend.frame import stacked
from sunvane.models.forecasting import FittedModel, fit
from sunvane.models.history import History, WeatherRun
from sunvane.models.recalibration import TrackRecord
from sunvane.products.warnings.site import with_warnings

TRIALS = {"gefcom2014-wind": "2013-01-01T00:00Z", "gefcom2014-solar": "2013-07-01T00:00Z"}
LEVELS = np.array(LIVE_QUANTILES) / 100
_FOLDER = Path(os.environ.get("OPENSTEF_ENV", ".cache/openstef"))
PEER = Peer("OpenSTEF", "openstef-models[lgbm,xgb-cpu]==4.9.0", _FOLDER, "3.12")
THEIR_MODELS = ("xgboost", "lgbm", "lgbmlinear", "gblinear")
BEST = {"wind": "lgbmlinear", "solar": "lgbm"}  # as the whole benchmark finds; for a short run
FLEET, HOURS_PER_RUN = 20, 6


def _table(site: Site, whole: History) -> pd.DataFrame:
    def columns(runs: list[WeatherRun]) -> pd.DataFrame:
        valid, values = (
            np.concatenate([run.valid for run in runs]),
            stacked(runs, list(runs[0].values)),
        )
        return pd.DataFrame(values | features.predictors(site, valid, values), valid)

    table = columns(whole.runs)
    driver = features.main_driver(site, list(table))
    table = table.assign(
        **{f"near {n}": columns(own.runs)[driver] for n, own in whole.neighbours.items()}
    )
    table["load"] = whole.readings.at(table.index.to_numpy())
    return table.set_axis(pd.to_datetime(table.index, unit="s", utc=True))


@contextmanager
def _peer(site: Site, table: pd.DataFrame, start: int, short: bool) -> Iterator[subprocess.Popen]:
    place = {"latitude": site.latitude, "longitude": site.longitude}
    asked = {
        "start": iso(start),
        "models": [BEST[site.kind]] if short else THEIR_MODELS,
        "levels": LEVELS.tolist(),
        "wind": "speed_10m",
        "place": {"coordinate": place} if site.latitude else {},
    }
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "table.csv"))
        Path(folder, "asked.json").write_text(json.dumps(asked))
        command = [PEER.install(), "-P", Path(__file__).with_name("openstef_side.py"), folder]
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as peer:
            yield peer


def _as_of(whole: History, start: int, now: int, days: int = 1) -> History:
    """The recent history. These runs span a day, so `days` of them are joined into a longer one."""
    history = History(
        neighbours={n: _as_of(own, start, now, days) for n, own in whole.neighbours.items()}
    )
    readings = whole.readings.between(0, start)
    history.add_readings(readings.time, readings.power)
    for run in (run for run in whole.runs if now - 5 * DAY < run.issue_time <= now):
        parts = [own for own in whole.runs if 0 <= own.issue_time - run.issue_time < days * DAY]
        valid = np.concatenate([own.valid for own in parts])
        history.add_run(replace(run, valid=valid, values=stacked(parts, list(run.values))))
    return history


def _fleet_times(
    site: Site, fitted: FittedModel, record: TrackRecord, whole: History, start: int
) -> list[float]:
    """CPU seconds for a site, at a new run and at each hour until the next."""
    live, model, fleet = _as_of(whole, start, start, days=4), MODELS["blend"](), []
    sources = (live.runs[-1].source,)
    for _ in range(FLEET):
        load, own = {"fit": deepcopy(fitted)}.get, deepcopy(live)
        fleet.append(Forecaster(model, site, sources, LIVE_QUANTILES, load, versions=["fit"]))
        fleet[-1].record = record
        fleet[-1].histories |= {site.id: own, **own.neighbours}
    times = []
    for now in range(start, start + HOURS_PER_RUN * HOUR, HOUR):
        for name, known_later in ({site.id: whole} | whole.neighbours).items():
            new = known_later.readings.between(start, now)
            for forecaster in fleet:
                forecaster.histories[name].add_readings(new.time, new.power)
        models = ["blend"] if now == start else []
        tick = Tick(site=site.id, available_at=now, models=models, official="blend")
        began = time.process_time()
        forecasts = [with_warnings(model, forecaster.issue(tick)) for forecaster in fleet]
        times.append((time.process_time() - began) / FLEET)
        assert not any(forecasts[-1].fallback)
    return times


def _trial(name: str, start: int, short: bool) -> Iterator[Row]:
    config, model = loaded(name)[0], MODELS["blend"]()
    site, sources = config.site[0], tuple(config.nwp)
    whole, past = known(name, site, start + 90 * DAY), known(name, site, start)
    fitted = fit(model, site, sources, past, start)

    def forecast(history: History, now: int, record: TrackRecord | None = None):
        tick = Tick(site=site.id, available_at=now, models=["blend"], official="blend")
        issued = issue(
            model, fitted, None, site, sources, history, tick, LIVE_QUANTILES, record=record
        )
        return with_warnings(model, issued), issued.record

    issued, record = [], None
    for now in range(start - 35 * DAY, start, DAY):  # a full track record, as a live site has
        record = forecast(_as_of(whole, now, now), now, record)[1]
    for now in range(start, start + 90 * DAY, DAY):
        issued.append(
            np.array(list(forecast(_as_of(whole, start, now), now)[0].quantiles.values())).T[:24]
        )
    table = _table(site, whole)
    fitting = seconds(lambda: fit(model, site, sources, past, start))
    measured = table["load"].to_numpy()[-90 * 24 :]

    def loss(quantiles: np.ndarray) -> float:
        has = np.isfinite(measured)
        return scores.pinball(measured=measured[has], quantiles=quantiles[has], levels=LEVELS)

    def their_forecast() -> float:
        print(label, file=peer.stdin, flush=True)
        return float(peer.stdout.readline())

    def take_turns() -> list[float]:
        their_time = np.median([their_forecast() for _ in range(5)])
        return [their_time, *_fleet_times(site, fitted, record, whole, start)]

    with _peer(site, table, start, short) as peer:
        theirs = next(json.loads(line) for line in peer.stdout if line.startswith("{"))
        losses = {model: loss(np.array(own["quantiles"])) for model, own in theirs.items()}
        label = min(losses, key=losses.get)
        times = np.median([take_turns() for _ in range(3 if short else 15)], axis=0)
    print(name, losses, times, file=sys.stderr)
    for when, own in (
        ("on a new run", times[1]),
        ("between runs", times[2:].mean()),
        ("mean of both", times[1:].mean()),
    ):
        yield Row(
            f"A 72 h `blend` forecast in a fleet, {site.kind}, {when}",
            f"OpenSTEF's `{label}`",
            f"{times[0] / own:.1f}× faster",
            "25×",
            times[0] / own >= 25,
        )
    gain = 1 - loss(np.vstack(issued)) / losses[label]
    faster = theirs[label]["fit"] / fitting
    result = f"{faster:.1f}× as fast, pinball loss {gain:.0%} lower"
    yield Row(
        f"A `blend` fit, {site.kind}",
        f"OpenSTEF's `{label}`",
        result,
        "1×, 10%",
        faster >= 1 and gain >= 0.1,
    )


def compare(short: bool = False) -> Iterator[Row]:
    PEER.install()
    for name, start in TRIALS.items():
        yield from _trial(name, parse_time(start), short)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="one model of OpenSTEF, fewer rounds")
    one_thread()
    try:
        for row in compare(parser.parse_args().short):
            print(*row, sep=" | ", flush=True)
    except NotRunError as reason:
        sys.exit(f"Not run: {reason}")
