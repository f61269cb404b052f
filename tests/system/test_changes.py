"""The routes that say what changed in a forecast and why, and who asks."""

import numpy as np
import pytest

from sunvane.core.times import DAY, HOUR, day_span, iso, parse_time
from sunvane.streams.sqlite import SqliteLog
from support.fleet import make_config, run
from support.served import HILL, NOW, ZONE, step_readings
from support.system import System

WIDE, NARROW = "w" * 20, "n" * 20


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    """Two runs that each arrive two hours after their issue time, and then an outage."""
    folder = tmp_path_factory.mktemp("changes")
    for name, token in (("wide", WIDE), ("narrow", NARROW)):
        (folder / name).write_text(token)
    config = make_config(
        HILL,
        {**HILL, "id": "dale", "capacity": 5000, "unit": "kW"},
        models=["physical"],
        portfolio=[{"id": "both", "sites": ["hill", "dale"], "unit": "MW"}],
        token=[
            {"name": "wide", "file": str(folder / "wide"), "write": True},
            {"name": "narrow", "file": str(folder / "narrow"), "sites": ["hill", "both"]},
        ],
    )
    system = System(config, SqliteLog(folder / "log.sqlite"), folder)
    system.http.headers["Authorization"] = f"Bearer {WIDE}"
    sites = config.site
    system.post("readings", [r for s in sites for r in step_readings(s, NOW - DAY, NOW - 4 * HOUR)])
    for issue in (NOW - 6 * HOUR, NOW - 3 * HOUR):
        arrival = iso(issue + 2 * HOUR)
        system.post("nwp", [run(site, issue, available_at=arrival) for site in sites])
    period = {"start": iso(NOW + DAY), "end": iso(NOW + DAY + 4 * HOUR)}
    entry = {"site": "hill", "available_capacity": 0, "available_at": iso(NOW - 1800), **period}
    system.post("availability", [entry])
    yield system.tell_time(NOW)
    system.log.close()


def ask(system, path, token=WIDE, **params):
    headers = {"Authorization": f"Bearer {token}"}
    return system.http.get(f"/api/v1/{path}", params=params, headers=headers)


def test_me_says_what_a_token_may_do(system):
    assert (
        ask(system, "me").json().items() >= {"name": "wide", "write": True, "sites": None}.items()
    )
    narrow = {"name": "narrow", "write": False, "sites": ["both", "hill"]}
    assert ask(system, "me", NARROW).json().items() >= narrow.items()


def test_a_change_is_from_the_last_forecast_without_the_run(system):
    *_, later = issued = system.official(site="hill")
    *_, earlier = (f for f in issued if f.weather_run != later.weather_run)
    assert earlier.issue_time > later.weather_run  # the run had been issued, and had not arrived
    change = ask(system, "sites/hill/changes").json()
    assert parse_time(change["earlier_issue_time"]) == earlier.issue_time
    assert {"weather-run", "limits"} <= {*change["causes"]} <= {"weather-run", "limits", "fallback"}
    before, after = (
        dict(zip(f.valid_time, f.delivered_mean, strict=True)) for f in (earlier, later)
    )
    shared = sorted(before.keys() & after.keys())
    assert change["before"] == [before[end] for end in shared]
    assert change["after"] == [after[end] for end in shared]

    [long_day] = [day for day in change["days"] if day["day"] == "2025-10-26"]
    start, end = day_span(np.datetime64("2025-10-26").item(), ZONE)
    ends = range(start + HOUR, end + 1, HOUR)
    available = dict(zip(later.valid_time, later.mean, strict=True))
    assert long_day["hours"] == 25
    assert long_day["before"] == pytest.approx(sum(before[end] for end in ends))
    assert long_day["after"] == pytest.approx(sum(after[end] for end in ends))
    assert long_day["from_limits"] == pytest.approx(sum(after[e] - available[e] for e in ends))
    assert long_day["from_limits"] < 0


def test_members_changes_add_up_in_the_portfolios_unit_and_keep_to_the_token(system):
    change = ask(system, "sites/both/changes").json()
    total = sum(day["after"] - day["before"] for day in change["days"])
    assert sum(member["change"] for member in change["members"]) == pytest.approx(total, abs=0.01)
    assert {member["site"] for member in change["members"]} == {"hill", "dale"}
    narrow = ask(system, "sites/both/changes", NARROW).json()
    assert [member["site"] for member in narrow["members"]] == ["hill"]


def test_the_first_forecast_has_no_change(system):
    first = system.official(site="hill")[0]
    assert ask(system, "sites/hill/changes", as_of=iso(first.issue_time)).status_code == 404


def test_an_explanation_adds_up_to_the_published_mean(system):
    forecast = system.official(site="hill")[-1]
    why = ask(system, "sites/hill/explanation", valid_time=iso(forecast.valid_time[20])).json()
    assert why["published"] == forecast.mean[20] == pytest.approx(why["mean"], abs=1e-4)
    for effects in (why["level"], why["change"]):
        total = effects["baseline"] + sum(each["effect"] for each in effects["inputs"])
        assert total == pytest.approx(why["mean"])
        assert effects["inputs"][0]["input"] == "wind speed"


@pytest.mark.parametrize(
    ("site", "time", "reason"),
    [("both", NOW + HOUR, "explain one of those"), ("hill", NOW + 60, "no step of that forecast")],
)
def test_what_cannot_be_explained_is_refused_with_a_reason(system, site, time, reason):
    response = ask(system, f"sites/{site}/explanation", valid_time=iso(time))
    assert response.status_code == 422
    assert reason in response.json()["detail"]
