"""The deployment files, checked by the programs that read them."""

import re
import subprocess
from pathlib import Path
from urllib.parse import urlsplit

import kubernetes_validate
import pytest
import typer
import yaml

from sunvane_services.cli import app
from support.commands import program

pytestmark = pytest.mark.slow
ROOT = Path(__file__).resolve().parents[2]
CHART = ("helm", "--set-file", "config=deploy/demo.toml")
CHART += ("--set", "existingClaim=shared,kafka=kafka:9092,gateway.noAuth=true")
TOKEN = '[[token]]\nname = "desk"\nenv = "DESK"\n'
TOKEN_FILE = '[[token]]\nname = "desk"\nfile = "/etc/sunvane/tokens/desk"\n'
URLS = '[storage]\narchive = "s3://b/archive"\nmodels = "s3://b/models"\n'
LISTED = '[sites_file]\npath = "sites.csv"\n'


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


def test_compose_builds_its_image_once_and_never_pulls_it():
    services = yaml.safe_load(tool("docker-compose", "config"))["services"]
    [builder] = [name for name, service in services.items() if "build" in service]
    assert services[builder]["pull_policy"] == "build"
    users = [s for s in services.values() if s["image"] == services[builder]["image"]]
    users.remove(services[builder])
    assert len(users) > 8
    assert all(s["pull_policy"] == "never" and builder in s["depends_on"] for s in users)


def test_the_chart_renders_valid_objects_whose_commands_parse():
    options = "serviceMonitor.enabled=true,prometheusRule.enabled=true,tlsSecret=tls"
    options += ",envSecrets={kafka},services.gateway.replicas=3"
    options += ",services.desk.replicas=0,tokenSecret=tokens"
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
    assert deployments["sunvane-x-desk"]["replicas"] == 0
    has_tokens = [name for name, spec in deployments.items() if "/etc/sunvane/tokens" in str(spec)]
    assert has_tokens == ["sunvane-x-gateway"]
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


@pytest.fixture
def render(tmp_path):
    def rendered(config, values, sites=b"", succeeds=True):
        (tmp_path / "config").write_text(config)
        (tmp_path / "sites").write_bytes(sites)
        files = f"config={tmp_path}/config,sites={tmp_path}/sites"
        sound = "existingClaim=shared,kafka=kafka:9092,envSecrets={tokens}"
        options = "--set-file", files, "--set", sound, "--set", values or "tlsSecret="
        return tool("helm", "template", "helm", *options, succeeds=succeeds)

    return rendered


@pytest.mark.parametrize(
    ("config", "values", "words"),
    [
        ("# [[token]]", "", "the gateway needs a token"),
        (TOKEN.replace("[[token]]", "[token]"), "", "two pairs of brackets"),
        (TOKEN, "envSecrets=null", "needs the variable DESK"),
        (TOKEN_FILE, "", "put it in tokenSecret"),
        (TOKEN, "serviceMonitor.enabled=true", "set serviceMonitor.token"),
        (TOKEN + "# [storage]", "existingClaim=", "storage.archive"),
        (TOKEN + '[storage]\narchive = "s3://b/a"', "existingClaim=", "storage.models"),
        (TOKEN + URLS.replace("s3://", "file:///"), "existingClaim=", "storage.archive"),
        (TOKEN + '[storage]\nmodels = "/database"', "", "storage.models"),
        (TOKEN, "kafka=", "name the brokers"),
        (TOKEN + '[kafka]\nsasl = "PLAIN"', "envSecrets=null,env.DESK=x", "SUNVANE_KAFKA_USERNAME"),
        (TOKEN + '[kafka]\nca_file = "ca.pem"', "", "kafka.ca_file names ca.pem"),
        (TOKEN + LISTED, "", "--set-file sites="),
        (TOKEN + "id = ", "", "not valid TOML"),
        (TOKEN, "gateway.shards=13", "cannot exceed kafka.partitions, which is 12"),
        (TOKEN, "gateway.shards=2,envSecrets=null,env.DESK=x", "SUNVANE_SHARD_TOKEN"),
    ],
    ids=lambda text: text[-24:],
)
def test_the_chart_refuses_what_could_not_work(render, config, values, words):
    assert words in render(config, values, succeeds=False)


@pytest.mark.parametrize(
    ("config", "values"),
    [
        (TOKEN + URLS + '[sites_file]\npath = "s3://b/sites.parquet"', "existingClaim="),
        (TOKEN + '[storage]\narchive = "s3://b/a"\nmodels = "/data/m"', ""),
        (TOKEN_FILE, "tokenSecret=tokens,envSecrets=null"),
        (TOKEN + '[kafka]\nservers = "a:1"\nca_file = "/etc/sunvane/tls/ca"', "kafka=,tlsSecret=t"),
        (
            '\ufefftoken = [{ name = "a", env = "A" }]\r\ngateway.open_metrics = true',
            "serviceMonitor.enabled=true",
        ),
    ],
    ids=["object store", "both stores", "token file", "brokers in the file", "saved on Windows"],
)
def test_the_chart_takes_each_sound_way(render, config, values):
    assert "kind: Deployment" in render(config, values)


def test_each_gateway_shard_has_an_address_and_one_service_leads_to_all(render):
    text = render(TOKEN_FILE, "gateway.shards=3,tokenSecret=tokens")
    objects = list(filter(None, yaml.safe_load_all(text)))
    for found in objects:
        kubernetes_validate.validate(found, "1.33", strict=True)
    pods = [o["spec"]["template"] for o in objects if o["kind"] == "Deployment"]
    services = {o["metadata"]["name"]: o["spec"] for o in objects if o["kind"] == "Service"}
    command = typer.main.get_command(app).commands["service"]

    def options_behind(service):
        labels = services[service]["selector"].items()
        selected = [pod for pod in pods if labels <= pod["metadata"]["labels"].items()]
        assert all("/etc/sunvane/tokens" in str(pod) for pod in selected)
        arguments = [pod["spec"]["containers"][0]["args"][1:] for pod in selected]
        return [command.make_context("service", own).params for own in arguments]

    shards = options_behind("sunvane-release-name-gateway")
    assert [(own["name"], own["shard"]) for own in shards] == [("gateway", n) for n in range(3)]
    for own in shards:
        assert options_behind(urlsplit(own["shards"].split(",")[own["shard"]]).hostname) == [own]


def test_the_chart_carries_a_list_of_sites_unchanged_or_not_at_all(render):
    sites = "\ufeffid;kind;capacity\r\nSüd & <Co>;wind;4,2\r\n"
    objects = filter(None, yaml.safe_load_all(render(TOKEN + LISTED, "", sites.encode())))
    [data] = [found["data"] for found in objects if found["kind"] == "ConfigMap"]
    assert data["sites.csv"] == sites
    for config, content, words in (
        (TOKEN + LISTED, sites[1:].encode("cp1252"), "in UTF-8"),
        (TOKEN + LISTED, sites.encode() * 30_000, "do not fit a ConfigMap"),
        (TOKEN, sites.encode(), "needs [sites_file]"),
    ):
        assert words in render(config, "", content, succeeds=False)
