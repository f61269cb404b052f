"""The deployment files, checked by the programs that read them."""

import re
import subprocess
from pathlib import Path

import kubernetes_validate
import pytest
import typer
import yaml

from sunvane_services.cli import app
from support.commands import program

pytestmark = pytest.mark.slow
ROOT = Path(__file__).resolve().parents[2]
CHART = ("helm", "--set-file", "config=deploy/demo.toml", "--set", "existingClaim=shared")


def tool(name, *arguments, succeeds=True):
    done = subprocess.run([program(name), *arguments], cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode == 0) == succeeds, done.stdout + done.stderr
    return done.stdout if succeeds else done.stderr


def test_prometheus_and_alertmanager_accept_their_files():
    tool("promtool", "check", "config", "deploy/prometheus.yml")
    tool("promtool", "test", "rules", "tests/deploy/rules_test.yml")
    tool("amtool", "check-config", "deploy/alertmanager.yml")


def test_every_alert_has_a_unit_test_and_a_runbook_entry():
    for name in re.findall(r"alert: (\w+)", (ROOT / "deploy/rules.yml").read_text()):
        assert name in (ROOT / "tests/deploy/rules_test.yml").read_text()
        assert f"## {name}\n" in (ROOT / "docs/runbook.md").read_text()


def test_compose_is_valid_mounts_files_that_exist_and_publishes_on_loopback_alone():
    services = yaml.safe_load(tool("docker-compose", "config"))["services"].values()
    mounts = [v["source"] for s in services for v in s.get("volumes", []) if v["type"] == "bind"]
    assert all(Path(source).exists() for source in mounts)
    assert {port["host_ip"] for s in services for port in s.get("ports", [])} == {"127.0.0.1"}


def test_the_chart_renders_valid_objects_whose_commands_parse():
    options = "serviceMonitor.enabled=true,prometheusRule.enabled=true,tlsSecret=tls"
    options += ",envSecrets={kafka},gateway.noAuth=true,services.gateway.replicas=3"
    tool("helm", "lint", "--strict", *CHART)
    objects = list(
        filter(None, yaml.safe_load_all(tool("helm", "template", "x", *CHART, "--set", options)))
    )
    for found in objects:
        if not found["apiVersion"].startswith("monitoring."):
            kubernetes_validate.validate(found, "1.33", strict=True)
    [rules] = [found["spec"] for found in objects if found["kind"] == "PrometheusRule"]
    assert rules == yaml.safe_load((ROOT / "deploy/rules.yml").read_text())

    deployments = {o["metadata"]["name"]: o["spec"] for o in objects if o["kind"] == "Deployment"}
    assert deployments["sunvane-x-gateway"]["replicas"] == 3
    assert {"sunvane-x-models-main", "sunvane-x-models-references"} < set(deployments)
    service = typer.main.get_command(app).commands["service"]
    for spec in deployments.values():
        [container] = spec["template"]["spec"]["containers"]
        assert service.make_context("service", container["args"][1:]).params["name"]
        assert container["readinessProbe"]["httpGet"]["path"] == "/readyz"


def test_the_chart_refuses_wrong_values():
    assert "replica" in tool(
        "helm", "template", *CHART, "--set", "defaults.replica=1", succeeds=False
    )
    assert "--set-file" in tool("helm", "template", "helm", succeeds=False)
