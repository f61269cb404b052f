"""Refits that fail or go out of date, live and in a backtest."""

import pandas as pd
import pytest

from sunvane.backtesting.replay import Period, SiteReplay, SiteTask
from sunvane.config import load_config
from sunvane.core.times import DAY, HOUR, parse_time
from sunvane.ingest.files import read_history
from sunvane.ingest.history import ingest_history
from sunvane.ingest.validation import Validator
from sunvane.messages import Readings, topics
from sunvane.messages.internal import MemberUpdate
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.tables import forecast_table
from sunvane.models import MODELS, IncompatibleFitError
from sunvane.models.base import WorseFitError
from support.fleet import SITES, WIND, make_config, readings, run, write_project
from support.system import System

MONDAY = parse_time("2025-04-28T00:00Z")
TABLES = {"forecast": {"every": "24h", "models": ["peen", "climatology"]}}


@pytest.fixture
def system(open_embedded, tmp_path):
    config = load_config(
        write_project(tmp_path / "live", [WIND], MONDAY - 30 * DAY, MONDAY, **TABLES)
    )
    return System(config, open_embedded(), tmp_path)


def play(system, days):
    for day in range(MONDAY, MONDAY + days * DAY, DAY):
        system.post("nwp", [run(SITES["wind"], day)])
        system.post("readings", readings(SITES["wind"], day, day + DAY - HOUR))
        system.post("readings", readings(SITES["wind"], day + DAY - HOUR, day + DAY))


@pytest.mark.parametrize("error", [WorseFitError, ZeroDivisionError])
def test_a_failed_refit_is_retried_the_next_day_in_both(error, system, tmp_path, monkeypatch):
    climatology = MODELS["climatology"]
    sound = climatology.fit

    def fit(self, training):
        if training.now < MONDAY + 2 * DAY:
            raise error
        return sound(self, training)

    monkeypatch.setattr(climatology, "fit", fit)
    play(system.load(), 4)
    refits = [((r.available_at - MONDAY) // DAY, r.models) for r in system.inputs("refit")]
    assert refits == [(0, ["peen", "climatology"]), (1, ["climatology"]), (2, ["climatology"])]

    end = MONDAY + 4 * DAY
    config = load_config(write_project(tmp_path / "all", [WIND], MONDAY - 30 * DAY, end, **TABLES))
    read_history(config, validator := Validator(config))
    task = SiteTask.of(config, "hill", climatology(), ingest_history(validator, ["hill"]))
    period = Period(MONDAY, end, "weekly")
    replay = SiteReplay(period.applied_to(config), period, task)
    live, replayed = system.forecasts(model="climatology"), list(replay.forecasts())
    assert [forecast.model_version is None for forecast in live] == [True, True, False, False]
    pd.testing.assert_frame_equal(*(forecast_table(each).to_pandas() for each in (live, replayed)))
    assert len(replay.failures) == 2


def test_a_fit_that_the_libraries_cannot_use_causes_one_refit(system, monkeypatch):
    def check_fit(self, learned):
        raise IncompatibleFitError("made by another version")

    system.load()
    monkeypatch.setattr(MODELS["climatology"], "check_fit", check_fit)
    system.post("nwp", [run(SITES["wind"], MONDAY)])
    system.post("nwp", [run(SITES["wind"], MONDAY + 6 * HOUR)])
    assert len(system.inputs("refit")) == 2
    assert set(system.forecasts(model="climatology")[0].fallback) == {"model-unavailable"}
    assert "another version" in system.alerts(name="model-failed")[0].detail


def test_an_update_that_fails_does_not_cost_a_portfolio_those_before_it(open_embedded, tmp_path):
    config = make_config(WIND, portfolio=[{"id": "all", "sites": ["hill"]}])
    system, end = System(config, open_embedded(), tmp_path), MONDAY + HOUR
    columns = {"interval_end": [end], "power": [4], "revision": [0], "flags": [0]}
    update = MemberUpdate(readings=Readings(site="hill", of="hill", available_at=end, **columns))
    system.log.publish([Outgoing(topics.MEMBERS, "all", v) for v in (update.encode(), b"{cut")])
    assert [(m.site, m.power) for m in system.settle().inputs("readings")] == [("all", [4])]
