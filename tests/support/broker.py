"""Apache Kafka nodes in KRaft mode on 127.0.0.1, from the jars that Maven resolves.

`python tests/support/broker.py` runs one on port 9092, to try things out.
"""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path

POM = Path(__file__).resolve().parents[1] / "kafka" / "pom.xml"
JAVA = ["java", "-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
USER, PASSWORD = "sunvane", "only-for-tests"


@cache
def classpath():
    with tempfile.NamedTemporaryFile("r") as file:
        goal = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:build-classpath"
        command = ["mvn", "-q", "-B", "-f", POM, goal, f"-Dmdep.outputFile={file.name}"]
        subprocess.run(command, check=True)
        return Path(file.name).read_text()


class Broker:
    """Listens in plain text on the first port, and with TLS and SASL on the second.

    In a cluster, `controllers` has the third port of every node. A node's id is its place there.
    """

    def __init__(self, folder, ports, controllers=None):
        self.folder, controllers = folder, controllers or ports[2:]
        self.id, copies = controllers.index(ports[2]), len(controllers)
        voters = ",".join(f"{node}@127.0.0.1:{port}" for node, port in enumerate(controllers))
        self.address, self.secure_address, controller = (f"127.0.0.1:{port}" for port in ports)
        self.certificate = folder / "certificate.pem"
        request = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out certificate.pem"
        request += " -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
        subprocess.run(request.split(), cwd=folder, check=True, capture_output=True)
        (folder / "both.pem").write_text(
            (folder / "key.pem").read_text() + self.certificate.read_text()
        )
        listeners = f"PLAINTEXT://{self.address},SASL_SSL://{self.secure_address}"
        (folder / "server.properties").write_text(f"""
            process.roles=broker,controller
            node.id={self.id}
            controller.quorum.voters={voters}
            controller.listener.names=CONTROLLER
            listeners={listeners},CONTROLLER://{controller}
            advertised.listeners={listeners}
            listener.security.protocol.map=PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT
            log.dirs={folder}/data
            auto.create.topics.enable=false
            offsets.topic.replication.factor={copies}
            offsets.topic.num.partitions=1
            transaction.state.log.replication.factor={copies}
            transaction.state.log.min.isr={min(copies, 2)}
            transaction.state.log.num.partitions=1
            transaction.abort.timed.out.transaction.cleanup.interval.ms=500
            group.initial.rebalance.delay.ms=0
            broker.session.timeout.ms=4000
            broker.heartbeat.interval.ms=500
            log.index.size.max.bytes=65536
            ssl.keystore.type=PEM
            ssl.keystore.location={folder}/both.pem
            sasl.enabled.mechanisms=SCRAM-SHA-512
            listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config=\\
              org.apache.kafka.common.security.scram.ScramLoginModule required;
        """)
        user = f"SCRAM-SHA-512=[name={USER},password={PASSWORD}]"
        options = ["-t", "c3VudmFuZS10ZXN0LWlkMQ", "-c", "server.properties", "--add-scram", user]
        assert self._java("kafka.tools.StorageTool", "format", *options).wait() == 0
        self.start()

    def _java(self, *arguments):
        with (self.folder / "broker.log").open("a") as log:
            environment = {**os.environ, "CLASSPATH": classpath()}
            return subprocess.Popen(
                [*JAVA, *arguments], cwd=self.folder, env=environment, stdout=log, stderr=log
            )

    def start(self):
        """Returns once the node serves, for which most of a cluster must be up."""
        log = self.folder / "broker.log"
        log.write_text("")
        self.process = self._java("kafka.Kafka", "server.properties")
        deadline = time.monotonic() + 180
        while "Kafka Server started" not in log.read_text():
            if time.monotonic() > deadline:
                self.kill()
            assert self.process.poll() is None, log.read_text()[-3000:]
            time.sleep(0.2)

    def kill(self):
        self.process.kill()
        self.process.wait()


@contextmanager
def cluster(folder, ports):
    """A node for each three ports, in the order of their ids."""
    classpath()
    with ThreadPoolExecutor() as threads:
        starts = [
            threads.submit(
                Broker, Path(tempfile.mkdtemp(dir=folder)), ports[n : n + 3], ports[2::3]
            )
            for n in range(0, len(ports), 3)
        ]
    try:
        yield [start.result() for start in starts]
    finally:
        for start in starts:
            if not start.exception():
                start.result().kill()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        broker = Broker(Path(scratch), (9092, 9094, 9093))
        print(f"Kafka is at {broker.address}", file=sys.stderr)
        try:
            broker.process.wait()
        finally:
            broker.kill()
