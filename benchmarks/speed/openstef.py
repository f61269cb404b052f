"""`blend` beside OpenSTEF 4, on one GEFCom2014 wind farm and one solar plant.

Both fit once and forecast 21 levels for the next 90 days. OpenSTEF gets the site's weather, the
neighbours' main variable, and the readings for its lags, which are 72 h old or more. `blend` gets no
reading after its fit.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from speed.public import known, loaded
from speed.timing import NotRunError, Row, in_turns, seconds
from sunvane import scores
from sunvane.config.tables import LIVE_QUANTILES
from sunvane.core.site import Site
from sunvane.core.times import DAY, iso, parse_time
from sunvane.engine.issuing import issue
from sunvane.messages import Tick
from sunvane.models import MODELS, features
from sunvane.models.blend.frame import stacked
from sunvane.models.forecasting import fit
from sunvane.models.history import History, WeatherRun
from sunvane.models.recalibration import TrackRecord
from sunvane.products.warnings.site import with_warnings

TRIALS = {"gefcom2014-wind": "2013-01-01T00:00Z", "gefcom2014-solar": "2013-07-01T00:00Z"}
LEVELS = np.array(LIVE_QUANTILES) / 100
ENVIRONMENT = Path(os.environ.get("OPENSTEF_ENV", ".cache/openstef"))
PYTHON, PEER = ENVIRONMENT / "bin/python", "openstef-models[lgbm,xgb-cpu]==4.9.0"
VERSION = "3.12"  # of Python, which OpenSTEF needs


def _uv(failure: str, *arguments: str | Path) -> None:
    command = [sys.executable, "-m", "uv", "--quiet", "--system-certs", *arguments]
    if subprocess.run(command).returncode:
        raise NotRunError(failure)


def _install_peer() -> None:
    """Installing again takes no time, and completes an environment that was left unfinished."""
    if not PYTHON.exists():
        missing = f"OpenSTEF needs Python {VERSION}, which uv can neither find nor download"
        _uv(missing, "venv", "--allow-existing", "--python", VERSION, ENVIRONMENT)
    _uv(f"{PEER} could not be installed", "pip", "install", "--python", PYTHON, PEER)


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
def _peer(site: Site, table: pd.DataFrame, start: int) -> Iterator[subprocess.Popen]:
    place = {"latitude": site.latitude, "longitude": site.longitude}
    asked = {
        "start": iso(start),
        "levels": LEVELS.tolist(),
        "wind": "speed_10m",
        "place": {"coordinate": place} if site.latitude else {},
    }
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "table.csv"))
        Path(folder, "asked.json").write_text(json.dumps(asked))
        command = [PYTHON, "-P", Path(__file__).with_name("openstef_side.py"), folder]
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


def _trial(name: str, start: int) -> Iterator[Row]:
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
    table, live = _table(site, whole), _as_of(whole, start, start, days=3)
    assert not any(forecast(live, start, record)[0].fallback)
    fitting = seconds(lambda: fit(model, site, sources, past, start))
    measured = table["load"].to_numpy()[-90 * 24 :]

    def loss(quantiles: np.ndarray) -> float:
        has = np.isfinite(measured)
        return scores.pinball(measured=measured[has], quantiles=quantiles[has], levels=LEVELS)

    def their_forecast() -> None:
        print(label, file=peer.stdin, flush=True)
        assert peer.stdout.readline()

    with _peer(site, table, start) as peer:
        theirs = next(json.loads(line) for line in peer.stdout if line.startswith("{"))
        losses = {model: loss(np.array(own["quantiles"])) for model, own in theirs.items()}
        label = min(losses, key=losses.get)
        times = in_turns(their_forecast, lambda: forecast(live, start, record), rounds=101)
    print(name, losses, times, file=sys.stderr)
    faster, gain = times[0] / times[1], 1 - loss(np.vstack(issued)) / losses[label]
    yield Row(
        f"A 72 h `blend` forecast, {site.kind}",
        f"OpenSTEF's `{label}`",
        f"{faster:.1f}× faster",
        "10×",
        faster >= 10,
    )
    faster = theirs[label]["fit"] / fitting
    result = f"{faster:.1f}× as fast, pinball loss {gain:.0%} lower"
    yield Row(
        f"A `blend` fit, {site.kind}",
        f"OpenSTEF's `{label}`",
        result,
        "1×, 10%",
        faster >= 1 and gain >= 0.1,
    )


def compare() -> Iterator[Row]:
    _install_peer()
    for name, start in TRIALS.items():
        yield from _trial(name, parse_time(start))
