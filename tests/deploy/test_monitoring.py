"""The shipped rules and dashboards, on a real Prometheus and Alertmanager that watch the product."""

import json
import re
import subprocess
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest
import yaml

from sunvane.core.times import DAY, iso
from support.commands import eventually, free_port, program, running, serving
from support.fleet import SITES, SOLAR, T0, hours, readings, run, write_project

pytestmark = pytest.mark.slow
DEPLOY = Path(__file__).resolve().parents[2] / "deploy"
FIELD = SITES["solar"]


def test_a_fault_reaches_alertmanager_and_resolves_and_every_query_has_data(tmp_path):
    models = {"models": ["peen", "qr"], "every": "6h"}
    # Brief metrics are a part of the others, so a panel that they fill is always filled.
    tables = {
        "training": {"refit": "never"},
        "verification": {"metrics": "brief", "vendors": ["acme"]},
        "market.de": {"timezone": "UTC", "settlement": "single", "currency": "EUR"},
    }
    config = write_project(tmp_path, [SOLAR], T0 - 70 * DAY, T0, forecast=models, **tables)
    prometheus, alertmanager = (f"127.0.0.1:{free_port()}" for _ in range(2))
    with ExitStack() as stack:
        http = stack.enter_context(
            serving("run", config, "--data", tmp_path / "data", "--clock", "data")
        )
        settings = yaml.safe_load((DEPLOY / "prometheus.yml").read_text())
        settings |= {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(DEPLOY / "rules.yml")],
        }
        settings["alerting"]["alertmanagers"][0]["static_configs"][0]["targets"] = [alertmanager]
        settings["scrape_configs"][0]["static_configs"][0]["targets"] = [
            f"127.0.0.1:{http.base_url.port}"
        ]
        (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(settings))
        for command in (
            [
                program("prometheus"),
                f"--config.file={tmp_path}/prometheus.yml",
                f"--storage.tsdb.path={tmp_path}/series",
                f"--web.listen-address={prometheus}",
            ],
            [
                program("prometheus-alertmanager"),
                f"--config.file={DEPLOY}/alertmanager.yml",
                f"--storage.path={tmp_path}/alerts",
                f"--web.listen-address={alertmanager}",
                "--cluster.listen-address=",
            ],
        ):
            stack.enter_context(running(command, stderr=subprocess.DEVNULL))

        def send(first, last, share):
            for day in range(T0 + first * DAY, T0 + last * DAY, DAY):
                http.post("/api/v1/nwp", json=run(FIELD, day))
                ends = [iso(end) for end in hours(day + DAY, day + 2 * DAY).tolist()]
                offer = {"issue_time": iso(day), "valid_time": ends, "mean": [1] * 24}
                http.post("/api/v1/forecasts", json=offer).raise_for_status()
                prices = {"price": 50, "price_imbalance": 60, "available_at": iso(day)}
                rows = [{"market": "de", "interval_end": end, **prices} for end in ends]
                http.post("/api/v1/prices", json=rows).raise_for_status()
                http.post(
                    "/api/v1/readings",
                    json=[
                        {**r, "power": share * r["power"]} for r in readings(FIELD, day, day + DAY)
                    ],
                )

        def drifts():
            alerts = httpx.get(f"http://{alertmanager}/api/v2/alerts", trust_env=False).json()
            return [a["labels"] for a in alerts if a["labels"]["alertname"] == "SunvaneDrift"]

        def answer(query):
            found = httpx.get(
                f"http://{prometheus}/api/v1/query", params={"query": query}, trust_env=False
            )
            return found.json()["data"]["result"]

        send(0, 12, 0.6)
        [labels] = eventually(drifts)
        assert (labels["site"], labels["cause"]) == ("field", "plant")

        # A rule is empty while all is well, so it is the series that it reads that must be there.
        rules = yaml.safe_load((DEPLOY / "rules.yml").read_text())["groups"]
        queries = {
            name
            for group in rules
            for rule in group["rules"]
            for name in re.findall(r"sunvane_\w+|up\{.*?\}", rule["expr"])
        }
        for path in DEPLOY.glob("grafana/dashboards/*.json"):
            panels = json.loads(path.read_text())["panels"]
            queries |= {
                t["expr"].replace("$site", "field") for panel in panels for t in panel["targets"]
            }
        assert len(queries) > 25
        eventually(lambda: all(map(answer, queries)))

        send(12, 26, 1)
        eventually(lambda: not drifts())
