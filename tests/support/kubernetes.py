"""A Kubernetes control plane on 127.0.0.1. It has no node, so its Pods are admitted but never start."""

import base64
import json
import os
import subprocess
from contextlib import ExitStack, contextmanager

from support.commands import eventually, free_port, program, running

NAMESPACE, _TOKEN = "forecasts", "only-for-tests"


class Cluster:
    """Its `environment` points kubectl and helm at it, and at nothing of the user's."""

    def __init__(self, folder):
        self.folder = folder
        own = {name: value for name, value in os.environ.items() if not name.startswith("HELM_")}
        self.environment = own | {
            "KUBECONFIG": str(folder / "kubeconfig"),
            "HOME": str(folder),
            **dict.fromkeys(["no_proxy", "NO_PROXY"], "127.0.0.1"),
        }

    def shell(self, script, folder=None):
        return subprocess.run(
            ["bash", "-ec", script],
            cwd=folder or self.folder,
            env=self.environment,
            capture_output=True,
            text=True,
        )

    def get(self, what):
        done = self.shell(f"kubectl get {what} --output json")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def secret(self, name):
        data = self.get(f"secret {name}")["data"]
        return {key: base64.b64decode(value).decode() for key, value in data.items()}


def _write_files(folder, port):
    request = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out certificate.pem"
    request += " -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(request.split(), cwd=folder, check=True, capture_output=True)
    (folder / "tokens.csv").write_text(f"{_TOKEN},admin,1,system:masters\n")
    server = {"server": f"https://127.0.0.1:{port}", "certificate-authority": "certificate.pem"}
    context = {"cluster": "test", "user": "test", "namespace": NAMESPACE}
    settings = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "test", "cluster": server}],
        "users": [{"name": "test", "user": {"token": _TOKEN}}],
        "contexts": [{"name": "test", "context": context}],
        "current-context": "test",
    }
    (folder / "kubeconfig").write_text(json.dumps(settings))
    (folder / "kubeconfig").chmod(0o600)


@contextmanager
def restricted_cluster(folder):
    """With a namespace that enforces the `restricted` Pod Security Standard."""
    for name in ("kubectl", "helm", "openssl"):
        program(name)
    store, peer, port = (f"http://127.0.0.1:{free_port()}" for _ in range(3))
    _write_files(folder, port := port.rpartition(":")[2])
    cluster = Cluster(folder)
    with ExitStack() as stack:

        def start(name, options):
            log = stack.enter_context((folder / f"{name}.log").open("w"))
            command = [program(name), *options.split()]
            more = {"cwd": folder, "env": cluster.environment, "stdout": log, "stderr": log}
            process = stack.enter_context(running(command, **more))
            stack.callback(process.kill)  # nothing is kept, and a graceful stop is slow
            return process

        def is_ready():
            assert server.poll() is None, (folder / "kube-apiserver.log").read_text()[-3000:]
            return cluster.shell("sleep 0.5; kubectl get --raw /readyz").returncode == 0

        start(
            "etcd",
            f"""--data-dir=etcd --listen-client-urls={store} --advertise-client-urls={store}
            --listen-peer-urls={peer} --initial-advertise-peer-urls={peer}
            --initial-cluster=default={peer}""",
        )
        server = start(
            "kube-apiserver",
            f"""--bind-address=127.0.0.1 --advertise-address=127.0.0.1 --secure-port={port}
            --endpoint-reconciler-type=none --service-cluster-ip-range=10.0.0.0/24
            --etcd-servers={store} --token-auth-file=tokens.csv --authorization-mode=RBAC
            --tls-cert-file=certificate.pem --tls-private-key-file=key.pem
            --service-account-key-file=key.pem --service-account-signing-key-file=key.pem
            --service-account-issuer=https://127.0.0.1:{port}""",
        )
        eventually(is_ready, 180)
        start(
            "kube-controller-manager",
            """--kubeconfig=kubeconfig --secure-port=0 --leader-elect=false
            --controllers=deployment,replicaset,job,serviceaccount""",
        )
        done = cluster.shell(
            f"""kubectl create namespace {NAMESPACE}
            kubectl label namespace {NAMESPACE} pod-security.kubernetes.io/enforce=restricted"""
        )
        assert done.returncode == 0, done.stderr
        eventually(lambda: cluster.get("serviceaccounts")["items"], 120)
        yield cluster
