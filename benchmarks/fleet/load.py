"""Weather runs through a running fleet, on the wall clock."""

import random
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import median

import orjson

from fleet import sites
from fleet.deployment import Deployment
from sunvane.config import Config, load_config
from sunvane.core.times import HOUR, iso
from sunvane.ingest.deliveries import in_parts
from sunvane.messages import topics
from sunvane.messages.deliveries import Delivery
from sunvane.messages.outgoing import Outgoing
from sunvane.streams.kafka import KafkaLog
from sunvane.streams.log import Log
from sunvane.streams.sqlite import SqliteLog
from support.broker import Broker
from support.commands import eventually, free_port, sunvane

_REQUESTS_A_SECOND = 20


class Trial:
    def __init__(self, config: Config, log: Log, system: Deployment) -> None:
        self.config, self.log, self.system = config, log, system
        self._issue = int(time.time()) // HOUR * HOUR - 9 * HOUR
        self._published: dict[str, dict[str, float]] = {}  # by weather run and site
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        for record in self.log.read(topics.OFFICIAL, follow=True):
            forecast = orjson.loads(record.value)
            if forecast["model_version"] and not any(forecast["fallback"]):
                self._published.setdefault(forecast["weather_run"], {}).setdefault(
                    record.key, time.time()
                )

    def run(self, crash: int | None = None) -> float:
        """Seconds from sending a new run until a consumer has every site's official forecast."""
        self._issue += HOUR
        body = sites.run_body(self.config, self._issue)
        began = time.time()
        assert self.system.http.post("/api/v1/nwp", content=body).json()["accepted"] == len(
            self.config.site
        )
        found = self._published.setdefault(iso(self._issue), {})
        if crash is not None:
            eventually(lambda: found, 600)
            began = time.time()
            self.system.crash(crash)
        eventually(lambda: len(found) == len(self.config.site), 900)
        return max(found.values()) - began

    def latencies(self) -> list[float]:
        """Of requests for the latest forecast, sent at a steady rate while a run goes through."""

        def ask(due: float) -> float:
            self.system.http.get(
                f"/api/v1/sites/{random.choice(self.config.site).id}/forecast"
            ).raise_for_status()
            return time.time() - due

        with ThreadPoolExecutor(40) as threads:
            running, asked = threads.submit(self.run), []
            while not running.done():
                asked.append(threads.submit(ask, time.time()))
                time.sleep(1 / _REQUESTS_A_SECOND)
            running.result()
        return [answer.result() for answer in asked]

    def while_retraining(self) -> str:
        now = int(time.time())
        self.log.publish(
            [
                Outgoing(
                    topics.DELIVERIES, s, Delivery(site=s, received_at=now, refit=True).encode()
                )
                for s in self.config.sites
            ]
        )

        def refitted() -> int:
            return sum(1 for _ in self.log.read(topics.MANIFESTS)) - len(self.config.site)

        eventually(refitted, 300)
        self.system.await_rest()
        took, done = self.run(), refitted()
        return f"{took:.0f} s, with {len(self.config.site) - done} refits to go"


def measure(count: int, preset: str, on_kafka: bool, models: Path) -> Iterator[tuple[str, str]]:
    with ExitStack() as stack:
        folder, tables, broker = (
            Path(stack.enter_context(tempfile.TemporaryDirectory())),
            {"storage": {"models": str(models)}},
            None,
        )
        if on_kafka:
            broker = Broker(folder, [free_port() for _ in range(3)])
            stack.callback(broker.kill)
            tables["kafka"] = {"servers": broker.address}
        path = sites.write_config(folder / "sunvane.toml", count, preset, tables)
        config = load_config(path)
        manifests = sites.trained(config, int(time.time()))
        if on_kafka:
            sunvane("topics", "create", path)
        log = KafkaLog(config) if on_kafka else SqliteLog(folder / "state" / "log.sqlite")
        for part in in_parts([*manifests, *sites.recent(config, int(time.time()))]):
            log.publish(part)
        system = stack.enter_context(
            closing(Deployment(path, folder / "state", broker and broker.process.pid))
        )
        system.await_ready()
        trial, times = Trial(config, log, system), []
        for _ in range(4):  # the first loads the models
            system.await_rest()
            times.append(trial.run())
            print(f"a run took {times[-1]:.1f} s", file=sys.stderr)
        yield "From a run to the last official forecast", f"{median(times[1:]):.1f} s"
        system.await_rest()
        yield "API latency meanwhile: median and 99%", sites.percentiles(trial.latencies())
        system.await_rest()
        if on_kafka:
            shares = (
                system.get(n, "/metrics").text.count("\nsunvane_fallback_ratio{") for n in (2, 3)
            )
            yield "Sites on each of two `blend` replicas", " and ".join(map(str, shares))
        yield (
            "From `kill -9` in mid-run to the last forecast",
            f"{trial.run(crash=2 if on_kafka else 0):.0f} s",
        )
        system.await_ready()
        system.await_rest()
        yield "A run while all sites retrain", trial.while_retraining()
        yield "Peak memory, with any broker", f"{system.peak / 1e9:.1f} GB"
