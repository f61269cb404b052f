"""docs/deployment.md, followed against a real API server. Its Pods run as local processes on Kafka."""

import os
import re
import time
from contextlib import ExitStack, closing
from pathlib import Path

import httpx
import pytest

from kafka import KafkaAdminClient
from sunvane.core.site import Site
from sunvane.core.times import HOUR
from support.commands import SUNVANE, answer, eventually, free_port, running
from support.fleet import WIND, run, toml
from support.kubernetes import restricted_cluster

pytestmark = pytest.mark.kafka
ROOT = Path(__file__).resolve().parents[2]
PAGE = (ROOT / "docs/deployment.md").read_text()
PATIENCE = 240  # seconds


def block(words):
    [found] = [text for text in re.findall(r"```\w+\n(.*?)```", PAGE, re.S) if words in text]
    return found


def volume_folder(cluster, pod, volume):
    """A folder with what the volume holds now. Pods share all but an emptyDir."""
    owner = pod["metadata"]["name"] if "emptyDir" in volume else "shared"
    (folder := cluster.folder / "volumes" / owner / volume["name"]).mkdir(
        parents=True, exist_ok=True
    )
    if "configMap" in volume:
        for name, text in cluster.get(f"configmap {volume['configMap']['name']}")["data"].items():
            (folder / ".new").write_text(text)
            (folder / ".new").replace(folder / name)
    else:
        assert {"emptyDir", "persistentVolumeClaim"} & volume.keys()
    return folder


class LocalPod:
    """A Pod's container as a process, which gets no variable but the Pod's and the image's."""

    def __init__(self, stack, cluster, pod):
        [self.container], port = pod["spec"]["containers"], free_port()
        folders = {v["name"]: volume_folder(cluster, pod, v) for v in pod["spec"]["volumes"]}
        mounts = {m["mountPath"]: folders[m["name"]] for m in self.container["volumeMounts"]}
        mounted = re.compile(f"^({'|'.join(mounts)})(?=/|$)")
        arguments = [mounted.sub(lambda m: str(mounts[m[0]]), a) for a in self.container["args"]]
        variables = {
            name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ
        }
        for source in self.container.get("envFrom", []):
            variables |= cluster.secret(source["secretRef"]["name"])
        variables |= {own["name"]: own.get("value", "") for own in self.container["env"]}
        # The image listens on port 8000 of every address, which processes cannot all do.
        variables |= {"SUNVANE_HOST": "127.0.0.1", "SUNVANE_PORT": str(port)}
        variables |= {"TMPDIR": str(mounts["/tmp"]), "HOME": str(mounts["/tmp"] / "none")}
        self.log = cluster.folder / f"{pod['metadata']['name']}.log"
        log = stack.enter_context(self.log.open("w"))
        more = {"env": variables, "cwd": mounts["/data"], "stdout": log, "stderr": log}
        self.process = stack.enter_context(running([*SUNVANE, *arguments], **more))
        client = httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False)
        self.http = stack.enter_context(client)

    def passes(self, probe):
        assert self.process.poll() is None, self.log.read_text()
        return self.http.get(self.container[probe]["httpGet"]["path"]).is_success

    def groups(self, metric):
        return set(re.findall(rf'^{metric}{{group="(.*?)"', self.http.get("/metrics").text, re.M))


def admitted(cluster, revision):
    """The Pods by workload, once each Deployment has all its replicas and this revision's Job has one."""
    wanted = {
        own["metadata"]["labels"]["app.kubernetes.io/component"]: own["spec"]["replicas"]
        for own in cluster.get("deployments")["items"]
    } | {f"sunvane-topics-{revision}": 1}

    def complete():
        pods = {}
        for pod in cluster.get("pods")["items"]:
            labels = pod["metadata"]["labels"]
            name = labels.get("app.kubernetes.io/component") or labels["job-name"]
            pods.setdefault(name, []).append(pod)
        return all(len(pods.get(name, ())) >= count for name, count in wanted.items()) and pods

    return eventually(complete, PATIENCE)


def checksums(cluster):
    templates = (own["spec"]["template"] for own in cluster.get("deployments")["items"])
    return {template["metadata"]["annotations"]["checksum/config"] for template in templates}


def test_the_documented_install_and_upgrade_lead_to_forecasts(broker, kafka_tables, tmp_path):
    (tmp_path / "helm").symlink_to(ROOT / "helm")
    own_topics = {"streams": kafka_tables["streams"], "kafka": {"partitions": 1}}
    (tmp_path / "sunvane.toml").write_text(config := block("[[token]]") + toml(own_topics))
    (tmp_path / "sites.csv").write_text(block("id,kind"))
    install = block("helm install").replace("REGISTRY", "registry.invalid")
    install = install.replace("kafka:9092", broker.address)

    def succeeds(script):
        done = cluster.shell(script)
        assert (done.returncode, "WARNING" in done.stdout) == (0, False), done.stdout + done.stderr

    def topics():
        with closing(KafkaAdminClient(bootstrap_servers=broker.address)) as admin:
            return {t for t in admin.list_topics() if t.startswith(own_topics["streams"]["prefix"])}

    def forecast_of(site):
        weather = run(Site(**{**WIND, "id": site}), int(time.time()) // HOUR * HOUR - HOUR)
        assert gateway.post("/api/v1/nwp", json=weather).json()["accepted"]
        return eventually(lambda: answer(gateway, f"sites/{site}/forecast"), PATIENCE)

    with ExitStack() as stack:
        cluster = stack.enter_context(restricted_cluster(tmp_path))
        assert "violates PodSecurity" in cluster.shell("kubectl run plain --image=none").stderr
        misnamed = cluster.shell(install.replace("literal=DESK_TOKEN", "literal=TOKEN"))
        assert "needs the variable DESK_TOKEN" in misnamed.stderr
        succeeds("kubectl delete secret sunvane-tokens")

        succeeds(install)
        pods = admitted(cluster, revision=1)
        job = LocalPod(stack, cluster, *pods.pop("sunvane-topics-1"))
        assert job.process.wait(PATIENCE) == 0, job.log.read_text()
        made = topics()
        local = {name: LocalPod(stack, cluster, own[0]) for name, own in pods.items()}
        for pod in local.values():
            for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
                eventually(lambda pod=pod, probe=probe: pod.passes(probe), PATIENCE)
        gateway = local["gateway"].http
        assert gateway.get("/api/v1/sites").status_code == 401
        token = cluster.secret("sunvane-tokens")["DESK_TOKEN"]
        gateway.headers["Authorization"] = f"Bearer {token}"
        assert forecast_of("north-ridge")["model"] == "blend"

        runs = {name: pod.groups("sunvane_ready") for name, pod in local.items()}
        assert runs["models-references"] == {"model-persistence", "model-peen"}
        assert runs["models-main"] == {"model-blend"}
        assert local["desk"].groups("sunvane_needed") == set().union(*runs.values()) - {"router"}
        assert topics() == made

        before = checksums(cluster)
        (tmp_path / "sites.csv").write_text(block("id,kind") + "süd,wind,8,54,9\n")
        succeeds(block("helm upgrade"))
        [pod] = admitted(cluster, revision=2)["sunvane-topics-2"]
        job = LocalPod(stack, cluster, pod)  # this also brings the mounted ConfigMap up to date
        assert job.process.wait(PATIENCE) == 0, job.log.read_text()
        assert checksums(cluster) == before
        eventually(lambda: len(answer(gateway, "sites")["items"]) == 2, PATIENCE)
        assert forecast_of("süd")["model"] == "blend"

        (tmp_path / "sunvane.toml").write_text(config + '[forecast]\nevery = "2h"\n')
        succeeds(block("helm upgrade"))
        assert checksums(cluster).isdisjoint(before)
        eventually(lambda: all(len(admitted(cluster, 3)[name]) > len(pods[name]) for name in local))
        assert [own["metadata"]["name"] for own in cluster.get("jobs")["items"]] == [
            "sunvane-topics-3"
        ]

        (tmp_path / "sunvane.toml").write_text(config + '[meter.m]\nwatch = ["in", "/data/in"]\n')
        notes = cluster.shell(block("helm upgrade").strip() + " --dry-run=server").stdout
        assert re.findall(r"WARNING: the configuration names (.*?),", notes) == ["in"]

        for pod in local.values():
            pod.process.terminate()
        assert [pod.process.wait(40) for pod in local.values()] == [0] * len(local)
