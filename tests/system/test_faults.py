"""One fault at a time, each against an undisturbed run."""

from sunvane.core.times import DAY
from sunvane.messages import topics
from sunvane.messages.outgoing import Outgoing
from sunvane.models import MODELS
from support.fleet import SITES, T0, WIND, make_config, readings, run
from support.system import System

PAIR = make_config(WIND, {**WIND, "id": "dale"}, models=("peen",), forecast={"every": "6h"})


def send(system, day):
    for site in system.config.site:
        system.http.post("/api/v1/nwp", json=run(site, T0 + day * DAY))
        system.http.post(
            "/api/v1/readings", json=readings(site, T0 + day * DAY, T0 + day * DAY + DAY)
        )
    return system


def test_junk_on_every_topic_changes_no_forecast_or_score(start, undisturbed):
    calm, system = send(send(undisturbed(PAIR), 0), 1).settle(), send(start(PAIR), 0).settle()
    junked = [topics.INPUTS, topics.DELIVERIES, topics.MANIFESTS, topics.REFITS, *topics.RAW]
    system.log.publish([Outgoing(topic, "hill", b"{junk") for topic in junked])
    assert send(system, 1).settle().outcome() == calm.outcome()
    assert {r.origin.split("[")[0] for r in system.rejected(payload="{junk")} == set(junked)


def test_a_model_that_throws_at_one_site_spares_the_other(start, undisturbed, monkeypatch):
    calm, sound = send(send(undisturbed(PAIR), 0), 1).settle(), MODELS["peen"].predict
    monkeypatch.setattr(
        MODELS["peen"], "predict", lambda m, f, s: 1 / 0 if s.site.id == "hill" else sound(m, f, s)
    )
    system = send(send(start(PAIR), 0), 1).settle()
    assert system.official(site="dale") == calm.official(site="dale")
    assert len(system.official(site="hill")) == len(calm.official(site="hill"))
    assert [alert.site for alert in system.alerts(name="model-failed")] == ["hill"]


def test_a_full_disk_stops_the_embedded_log_and_loses_nothing(open_embedded, undisturbed, tmp_path):
    calm = send(send(undisturbed(PAIR), 0), 1).settle()
    system = send(send(System(PAIR, open_embedded(), tmp_path), 0), 1)
    [(pages,)] = system.log.db.query("PRAGMA page_count")
    system.log.db.query(f"PRAGMA max_page_count = {pages + 20}")
    while any([runner.step() for runner in system.host.runners]):  # noqa: C419
        pass
    assert "disk is full" in system.http.get("/readyz").text
    big = readings(SITES["wind"], T0, T0 + 200 * DAY)
    assert system.http.post("/api/v1/readings", json=big).status_code == 503
    system.log.db.query("PRAGMA max_page_count = 1000000")
    assert system.settle().outcome() == calm.outcome()
