"""Cumulated squared errors compare like with like, however often each model is issued."""

import numpy as np
import pytest

from sunvane.core.times import DAY, HOUR
from sunvane.messages import Readings, topics
from sunvane.messages.context import LocalContext
from sunvane.messages.outgoing import Outgoing
from sunvane.verification.live.scorer import LiveScorer
from sunvane_services.verification.service import Verifier
from support.fleet import SITES, T0, hours, make_config, normal_forecast, readings, runs

CONFIG = make_config(verification={"corrections": "31d"})


class Site:
    """A plant that always gives 5 of 10 MW, and forecasts of it with fixed errors."""

    def __init__(self):
        self.context, self.now = LocalContext("hill"), T0

    def play(self, days, **models):
        """Each model is its error in MW and the hours of the day at which it is issued."""
        for _ in range(days):
            scorer = LiveScorer(CONFIG, self.context)
            for model, (error, issue_hours) in models.items():
                for hour in issue_hours:
                    update = {"issue_time": self.now + round(hour * HOUR), "quantiles": {}}
                    forecast = self.forecast(5 + error, self.now + int(hour) * HOUR)
                    scorer.on_forecast(model, forecast.model_copy(update=update))
            ends = hours(self.now, self.now + DAY).tolist()
            self.now += DAY
            columns = {"power": [5] * 24, "revision": [0] * 24, "flags": [0] * 24}
            scorer.on_readings(
                Readings(
                    site="hill", of="hill", available_at=self.now, interval_end=ends, **columns
                )
            )
            scorer.flush()
        return self.context.drain(topics.SCORES)[-1].cumulated

    def forecast(self, mean, issue):
        ends = hours(issue, issue + 12 * HOUR).tolist()
        return TEMPLATE.model_copy(update={"valid_time": ends, "mean": [mean] * len(ends)})

    def gauges(self):
        gauges = Verifier(CONFIG).gauges(self.context)
        return {
            labels["model"]: value
            for name, labels, value in gauges
            if name == "cumulated_squared_error" and labels["lead"] == "6h"
        }


TEMPLATE = normal_forecast("hill")
SIX_HOURLY = range(0, 24, 6)
USUAL = {"official": (1, range(24)), "blend": (1, SIX_HOURLY), "persistence": (2, SIX_HOURLY)}


def test_the_official_forecast_equals_its_model_though_issued_six_times_as_often():
    site = Site()
    sums = site.play(3, **USUAL)
    assert sums["official"] == sums["blend"]
    assert {own.n for own in sums.values()} == {12 * 12 - 6}
    expected = {"official": 0.12, "blend": 0.12, "persistence": 0.48}
    assert site.gauges() == pytest.approx(expected)


def test_a_vendor_gives_its_newest_forecast_as_of_the_same_times_and_gains_nothing_by_absence():
    site = Site()
    site.play(2, **USUAL, vendor=(3, [5.5]))
    # As of 06:00 it has a forecast. At 00:00 it has none yet, and its last ends at 17:00.
    assert site.gauges()["vendor"] == pytest.approx(2 * (0.09 + 3 * 0.01))


def test_a_model_that_joins_late_starts_level_and_one_that_stopped_is_dropped():
    site, daily = Site(), {"official": (1, [0, 1]), "blend": (1, [0])}
    site.play(1, **daily, old=(0, [0]))
    site.play(33, **daily)
    site.play(2, **daily, new=(2, [0]))
    expected = {"official": 0.36, "blend": 0.36, "new": 0.34 + 2 * 0.04}
    assert site.gauges() == pytest.approx(expected)


def test_sums_stored_by_the_first_release_are_neither_shown_nor_continued():
    site = Site()
    site.play(1, **USUAL)
    site.context.put("closed", np.full((3, 72), 1e3).tobytes())
    stored = site.context.get_json("scores")
    for sums in stored["cumulated"].values():
        del sums["n"]
    site.context.put_json("scores", stored)
    assert not site.gauges()
    site.play(1, **USUAL)
    assert site.gauges() == pytest.approx({"official": 0.08, "blend": 0.08, "persistence": 0.32})


def test_the_api_gives_sums_on_the_same_points_and_none_from_an_older_snapshot(undisturbed):
    system, hill = undisturbed(make_config(models=["physical", "persistence"])), SITES["wind"]
    system.post("nwp", runs(hill, T0, T0 + 1))
    system.post("readings", readings(hill, T0, T0 + 12 * HOUR))

    def served():
        return system.await_view().http.get("/api/v1/sites/hill/scores").json()["cumulated"]

    model = system.config.official_of(hill)
    assert system.score("official").n > 5 * system.score(model).n
    assert served()["official"] == served()[model]
    older = system.scores().model_dump_json(exclude={"cumulated": {"__all__": {"n"}}})
    system.log.publish([Outgoing(topics.SCORES, "hill", older.encode())])
    system.settle()
    assert served() == {}
