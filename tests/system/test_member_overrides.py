import pytest

from sunvane.core.times import DAY, HOUR, iso
from sunvane.messages import Position, topics
from support.fleet import SITES, T0, WIND, make_config, reading, run

GATE, NOON = T0 + 12 * HOUR, T0 + DAY + 12 * HOUR
SMALL = {**WIND, "id": "dale", "capacity": 8000, "unit": "kW"}
TABLES = {
    "portfolio": [{"id": "inner", "sites": ["dale"]}, {"id": "both", "sites": ["hill", "inner"]}],
    "market": {"utc": {"timezone": "UTC", "sites": ["both"], "step": "30min"}},
}


def measure(system, end, hill, dale):
    system.post("readings", [reading(end, hill), reading(end, dale, "dale")])
    system.tell_time(end)


def override(system, site, power):
    change = {"day": "2025-05-02", "who": "a", "why": "ice", "valid_time": [iso(NOON)]}
    response = system.http.post(f"/api/v1/sites/{site}/overrides", json=change | {"power": [power]})
    system.settle()
    return response.raise_for_status().json()


def at_noon(system, *names):
    position = Position(**system.http.get("/api/v1/sites/both/position?day=2025-05-02").json())
    return [getattr(position, name)[position.valid_time.index(NOON)] for name in names]


def test_a_members_override_reaches_its_portfolio_and_holds_as_its_forecast_moves(undisturbed):
    system = undisturbed(make_config(WIND, SMALL, **TABLES))
    measure(system, GATE - HOUR, 5, 4000)
    made = override(system, "dale", 1000)
    assert (made["before"], at_noon(system, "bid", "forecast")) == ([4000], [6, 9])
    [listed] = system.http.get("/api/v1/sites/dale/overrides").json()["items"]
    assert (listed["id"], listed["member"], listed["power"]) == (made["id"], "dale", [1])

    measure(system, GATE, 6, 7000)
    assert [day.bid[22:25] for day in system.day_ahead()] == [[13, 13, 13], [13, 7, 13]]
    assert at_noon(system, "sold", "position") == [7, 0]

    inner = override(system, "inner", 2000)
    assert at_noon(system, "sold", "position") == [7, 1]
    for site, change, position in (("inner", inner, 0), ("dale", made, 6)):
        answer = system.http.delete(f"/api/v1/sites/{site}/overrides?id={change['id']}&who=b")
        system.settle()
        assert (answer.status_code, at_noon(system, "position")) == (202, [position])
    assert system.day_ahead()[-1].bid[23] == 13
    assert not system.rejected()


def test_a_withdrawal_of_an_unknown_override_is_refused_in_its_receipt(undisturbed):
    system = undisturbed(make_config(WIND, SMALL, **TABLES))
    measure(system, GATE, 5, 4000)
    answer = system.http.delete(f"/api/v1/sites/hill/overrides?id={'0' * 12}&who=b")
    receipt = system.settle().http.get(answer.headers["Location"]).json()
    assert (receipt["accepted"], receipt["pending"]) == (0, False)
    assert "no override in force" in receipt["reasons"][0]["reason"]


@pytest.mark.parametrize("case", ["late", "corrected", "own source", "shared"])
def test_a_portfolio_waits_only_for_members_that_have_a_reason_to_issue(undisturbed, case):
    dale = {**WIND, "id": "dale", "sources": ["icon" if case == "own source" else "gfs"]}
    tables = {
        "portfolio": [{"id": "both", "sites": ["hill", "dale"]}],
        "nwp": {"gfs": {}, "icon": {}},
    }
    hill = {**WIND, "sources": ["gfs"]}
    system = undisturbed(make_config(hill, dale, models=["physical"], **tables))

    def send(site, issue, at, **more):
        source = system.config.sites[site].sources[0]
        fields = run(SITES["wind"], issue) | {
            "site": site,
            "source": source,
            "available_at": iso(at),
        }
        system.post("nwp", fields | more)

    send("hill", T0, T0), send("dale", T0, T0)
    if case == "late":
        send("hill", T0 + 60, T0 + 600)
    system.tell_time(T0 + 1200)
    before = len(system.official(site="both"))
    if case == "corrected":
        send("dale", T0, T0 + 1500, revision=1, variables=run(SITES["wind"], T0 + DAY)["variables"])
    else:
        send("dale", T0 + 60, T0 + 1500)
    assert system.official(site="dale")[-1].issue_time == T0 + 1500
    issued = [forecast.issue_time for forecast in system.official(site="both")[before:]]
    assert issued == ([] if case == "shared" else [T0 + 1500])
    assert not list(system.log.read(topics.REJECTED))


def test_two_members_may_be_overridden_alike_and_a_repeat_keeps_its_id(undisturbed):
    system = undisturbed(make_config(WIND, SMALL, **TABLES))
    measure(system, GATE, 5, 4000)
    first, _ = override(system, "hill", 0), override(system, "dale", 0)
    assert at_noon(system, "expected") == [0]
    measure(system, GATE + HOUR, 5, 4000)
    assert override(system, "hill", 0)["id"] == first["id"]
    system.http.delete(f"/api/v1/sites/hill/overrides?id={first['id']}&who=b")
    assert (at_noon(system.settle(), "expected"), system.rejected()) == ([5], [])


def test_a_members_override_revises_the_bid_by_what_it_gives_after_its_forecast_moved(undisturbed):
    system = undisturbed(make_config(WIND, SMALL, **TABLES))
    measure(system, GATE, 5, 4000)
    measure(system, GATE + HOUR, 5, 0)
    override(system, "dale", 1000)
    assert [day.bid[22:25] for day in system.day_ahead()] == [[9, 9, 9], [9, 6, 9]]
    assert at_noon(system, "sold", "expected") == [9, 6]


def test_an_override_that_the_desk_refuses_is_refused_in_its_receipt(undisturbed, monkeypatch):
    monkeypatch.setattr("sunvane.products.overrides.MAX_OVERRIDES", 0)
    system = undisturbed(make_config(WIND, SMALL, **TABLES))
    measure(system, GATE, 5, 4000)
    change = {
        "day": "2025-05-02",
        "who": "a",
        "why": "ice",
        "valid_time": [iso(NOON)],
        "power": [1],
    }
    answer = system.http.post("/api/v1/sites/hill/overrides", json=change)
    receipt = system.settle().http.get(answer.headers["Location"]).json()
    assert (receipt["accepted"], receipt["pending"]) == (0, False)
    assert "limit of 0 overrides" in receipt["reasons"][0]["reason"]
