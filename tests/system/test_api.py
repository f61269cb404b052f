"""The routes, their guards and the client, on a running system with a portfolio and a market."""

import io
import json
import os
import subprocess
import sys
from urllib.parse import quote

import httpx
import openpyxl
import pandas as pd
import pytest

from sunvane.client import ApiError, Client
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR, iso
from support.commands import answer, eventually, serving, sunvane
from support.fleet import SITES, T0, WIND, reading, readings, run, write_project

ODD = "=1+1/<img src=x>"
TOKENS = {"admin": "a" * 20, "reader": "r" * 20, "other": "o" * 20}
NOW = T0 + 3 * DAY


def bearer(name):
    return {"Authorization": f"Bearer {TOKENS[name]}"}


@pytest.fixture(scope="module")
def http(tmp_path_factory):
    folder, sites = tmp_path_factory.mktemp("api"), [WIND, {**WIND, "id": ODD}]
    tokens = [
        {"name": "admin", "env": "admin", "write": True},
        {"name": "reader", "env": "reader"},
        {"name": "other", "env": "other", "write": True, "sites": [ODD]},
    ]
    config = write_project(
        folder, sites, T0 - 20 * DAY, T0, token=tokens, forecast={"models": ["peen"], "every": "6h"},
        portfolio=[{"id": "all", "sites": ["hill", ODD]}], training={"refit": "never"},
        **{"market.de": {"timezone": "Europe/Berlin"}},
    )  # fmt: skip
    with serving(
        "run", config, "--data", folder / "data", "--clock", "data", env=os.environ | TOKENS
    ) as http:
        http.headers.update(bearer("admin"))
        for day in range(T0, NOW, DAY):
            http.post("/api/v1/nwp", json=[run(Site(**site), day) for site in sites])
            rows = [r for site in sites for r in readings(Site(**site), day, day + DAY)]
            http.post("/api/v1/readings", json=rows)
        eventually(lambda: answer(http, "sites/all").get("issue_time") == iso(NOW - 6 * HOUR))
        eventually(lambda: answer(http, "sites/all/scores"))
        yield http


@pytest.fixture
def client(http):
    with Client(str(http.base_url), TOKENS["admin"]) as client:
        yield client


def routes(http):
    paths = http.get("/api/v1/openapi.json").json()["paths"]
    assert len(paths) > 15
    return [(method, path) for path, own in paths.items() for method in own]


def test_every_route_needs_a_token(http):
    for method, path in [*routes(http), ("get", "/metrics")]:
        for headers in ({}, {"Authorization": "Bearer wrong"}):
            url = http.base_url.join(path.format(site="hill"))
            assert httpx.request(method, url, headers=headers, trust_env=False).status_code == 401


def test_no_route_opens_to_another_sites_token(http):
    end = iso(NOW + HOUR)
    bodies = {
        "readings": reading(NOW + HOUR, 1),
        "nwp": run(SITES["wind"], NOW),
        "availability": {"site": "hill", "start": iso(NOW), "end": end, "set_point": 1},
    }
    for method, path in [*routes(http), ("get", "/metrics")]:
        last = path.rpartition("/")[2]
        options = {
            "params": {"site": "hill"},
            "json": bodies.get(last, {}),
            "headers": bearer("other"),
        }
        response = http.request(method, path.format(site="hill"), **options)
        if path in ("/api/v1/sites", "/api/v1/alerts"):
            assert {own.get("id") or own["site"] for own in response.json()["items"]} <= {ODD}
        else:
            assert response.status_code == (422 if path == "/api/v1/forecasts" else 403), path


def test_a_read_token_cannot_write(http):
    change = {"day": "2025-05-05", "why": "x", "valid_time": [iso(NOW + 30 * HOUR)], "power": [1]}
    for path in (path for method, path in routes(http) if method == "post"):
        assert (
            http.post(path.format(site="hill"), json=change, headers=bearer("reader")).status_code
            == 403
        )


def test_beyond_loopback_it_needs_tokens_or_a_flag(tmp_path):
    config = write_project(tmp_path, [WIND], T0 - DAY, T0)
    assert "[[token]]" in sunvane("run", config, "--host", "0.0.0.0", expect=2, cwd=tmp_path).stderr


def test_past_forecasts_come_as_issued_page_by_page(http, client):
    pages, after = [], {}
    while not pages or pages[-1]["next"]:
        pages.append(answer(http, "sites/all/forecasts", limit=5, **after))
        after = {"after": pages[-1]["next"]}
    issued = [own for page in pages for own in page["items"]]
    assert len(pages) > 2
    assert (
        len({own["issue_time"] for own in issued})
        == len(issued)
        == len(client.forecasts("all")) // 72
    )
    for own in (issued[1], issued[-1]):  # the first is only in the archive by now
        assert answer(http, "sites/all/forecast", as_of=own["issue_time"]) == own


def test_the_client_gives_frames(client):
    assert client.sites()["id"].tolist() == [ODD, "all", "hill"]
    forecast = client.forecast(ODD)
    assert (len(forecast), str(forecast["valid_time"].dt.tz)) == (72, "UTC")
    assert len(client.day_ahead("all", day="2025-05-03")) == 24
    assert len(client.readings("hill", start=iso(T0 - 20 * DAY))) == 23 * 24
    assert {"official", "day-ahead"} <= set(client.scores("all")["model"])
    assert client.models("hill")["active"].tolist() == [True]
    assert client.alerts().empty
    paths = client.scenarios("all", count=60, members=True).groupby("site")["power"].sum()
    assert paths["all"] == pytest.approx(paths["hill"] + paths[ODD])
    energy = client.energy("hill").iloc[0]
    assert energy["q10"] < energy["mean"] < energy["q90"]
    assert client.probability("hill", "above", 10) == 0 < client.probability("hill", "ramp", 1)
    with pytest.raises(ApiError, match="404: no site"):
        client.forecast("nowhere")


def test_a_formula_stays_text_in_exports(http):
    path = f"/api/v1/sites/{quote(ODD, safe='')}/forecast"
    table, book = (http.get(path, params={"format": kind}) for kind in ("csv", "xlsx"))
    assert pd.read_csv(io.BytesIO(table.content))["site"][0] == f"'{ODD}"
    cell = openpyxl.load_workbook(io.BytesIO(book.content)).active["A2"]
    assert (cell.value, cell.data_type) == (ODD, "s")
    assert not {*"</"} & {*table.headers["content-disposition"]}


def test_events_tell_of_an_override_and_who_made_it(http, client):
    with http.stream(
        "GET", "/api/v1/events", params={"site": "hill", "kind": "day-ahead"}
    ) as stream:
        client.send("readings", pd.DataFrame([reading(NOW + 11 * HOUR, 1)]))
        lines = (json.loads(line[5:]) for line in stream.iter_lines() if line.startswith("data:"))
        assert next(lines)["revision"] == 0
        day = client.day_ahead("hill")
        client.override(
            "hill", day["day"][0], pd.Series([2.5], day["valid_time"][-1:]), why="test", who="desk"
        )
        event = next(lines)
    assert (event["bid"][-1], event["overrides"][0]["who"]) == (2.5, "desk (admin)")


@pytest.mark.slow
def test_schemathesis_finds_no_server_error(http, tmp_path):
    (tmp_path / "schemathesis.toml").write_text('[parameters]\n"path.site" = "all"\n')
    command = [
        sys.executable,
        "-m",
        "schemathesis.cli",
        "run",
        f"{http.base_url}/api/v1/openapi.json",
    ]
    command += [
        "-H",
        f"Authorization: Bearer {TOKENS['admin']}",
        "--exclude-path",
        "/api/v1/events",
    ]
    command += ["--checks", "not_a_server_error,response_schema_conformance", "--seed", "1"]
    command += ["--max-examples", "25", "--phases", "coverage,fuzzing"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr
    assert int(done.stdout.split("Tested:")[1].split()[0]) >= 20
