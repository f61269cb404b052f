import pytest

from sunvane.core.times import HOUR, iso
from support.fleet import SITES, T0, WIND, make_config, reading, readings, run


def test_the_api_shows_forecasts_as_issued_readings_and_scores(start):
    system = start()
    assert system.http.get("/api/v1/sites/hill/forecast").status_code == 404
    system.post("nwp", run(SITES["wind"], T0))
    system.post("readings", rows := readings(SITES["wind"], T0, T0 + 3 * HOUR))

    def get(path):
        return system.http.get(f"/api/v1/sites/hill/{path}").json()

    system.await_view()
    assert get("forecast")["issue_time"] == iso(T0 + 2 * HOUR)
    assert get(f"forecast?as_of={iso(T0 + HOUR + 5)}")["issue_time"] == iso(T0 + HOUR)
    assert get("forecast?model=persistence")["issue_time"] == iso(T0)
    assert [row["power"] for row in get("readings")["items"]] == [row["power"] for row in rows]
    assert get("scores")["rows"]


def test_an_id_with_a_slash_and_markup_stays_text(start, tmp_path):
    name = "../<b>a</b>"
    system = start(make_config({**WIND, "id": name}))
    system.post("readings", [reading(T0, 1, name), reading(T0 + 30 * HOUR, 2, name)])
    found = system.await_view().http.get("/api/v1/sites/..%2F%3Cb%3Ea%3C%2Fb%3E/forecast").json()
    assert found["site"] == name
    assert len(list((tmp_path / "archive/readings").glob("*/*.parquet"))) == 1


@pytest.mark.parametrize("headers", [{"Origin": "http://other.test"}, {"Host": "other.test"}])
def test_a_page_from_elsewhere_cannot_write(start, headers):
    system = start()
    response = system.http.post("/api/v1/readings", json=reading(T0, 1), headers=headers)
    assert response.status_code == 403
    assert not system.settle().inputs("readings")


def test_a_body_beyond_the_limit_is_refused(start):
    response = start().http.post("/api/v1/readings", content=b" " * (17 << 20))
    assert (response.status_code, "16 MiB" in response.text) == (413, True)


def test_the_view_is_rebuilt_from_the_topics(start):
    system = start()
    system.post("readings", readings(SITES["wind"], T0, T0 + 30 * HOUR))
    paths = [f"/api/v1/sites/hill{end}" for end in ("", "/forecasts", "/readings", "/scores")]
    before = [system.await_view().http.get(path).json() for path in paths]
    start(services=()).log.forget("gateway")
    system = start()
    assert system.http.get(paths[-1]).status_code == 404
    assert [system.settle().await_view().http.get(path).json() for path in paths] == before


def test_a_flood_is_slowed(start):
    http = start(make_config(gateway={"requests_per_second": 0.1})).http
    assert [http.get("/api/v1/sites").status_code for _ in range(2)] == [200, 429]


def test_a_feed_is_listed_and_credited_with_the_sites_that_use_it(start):
    http = start(make_config(nwp={"om": {"provider": "open-meteo"}})).http
    [feed] = http.get("/api/v1/feeds").json()
    assert (feed["source"], feed["newest_run"]) == ("om", None)
    assert http.get("/api/v1/sites/hill").json()["attribution"] == [feed["attribution"]]
    assert "Open-Meteo" in feed["attribution"]
