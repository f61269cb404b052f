"""Weather runs through a running fleet, on the wall clock, beside the release a5c1041."""

import random
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from statistics import median

import numpy as np
import orjson

from fleet import sites
from fleet.deployment import Deployment, environment, size
from fleet.template import Template
from sunvane.config import Config, load_config
from sunvane.core.times import HOUR, iso
from sunvane.messages import topics
from sunvane.messages.deliveries import Delivery
from sunvane.messages.outgoing import Outgoing
from sunvane.streams.kafka import KafkaLog
from sunvane.streams.log import Log, LogError
from sunvane.streams.sqlite import SqliteLog
from support.broker import Broker
from support.commands import eventually, free_port, sunvane

_REQUESTS_A_SECOND = 20
_LARGE = 1000  # beyond this many sites, there is one timed run and no mishap
_PATIENCE = 900  # seconds
_TRAINED = {None, "fleet-model"}  # the labels that a trained site's forecast may have

RUN = "From a run to the last official forecast, s"
MEDIAN, SLOWEST = "API latency meanwhile, median, ms", "API latency meanwhile, 99%, ms"
CPU = "CPU for a run, other models and scores included, s"
MEMORY, DISK = "Peak memory, with any broker, GB", "State on disk at the start, MB for a site"
CRASH = "From `kill -9` in mid-run to the last forecast, s"
RETRAINING = "A run while all sites retrain, s"


class Trial:
    def __init__(self, config: Config, log: Log, system: Deployment, newest_issue: int) -> None:
        self.config, self.log, self.system, self._issue = config, log, system, newest_issue
        self.latencies: list[float] = []
        self._published: dict[str, dict[str, float]] = {}  # by weather run and site
        self._closed = False
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        try:
            for record in self.log.read(topics.OFFICIAL, follow=True):
                forecast = orjson.loads(record.value)
                if forecast["model_version"] and {*forecast["fallback"]} <= _TRAINED:
                    by_site = self._published.setdefault(forecast["weather_run"], {})
                    by_site.setdefault(record.key, time.time())
                if self._closed:
                    return
        except LogError:
            if not self._closed:
                raise

    def _next_run(self) -> list[bytes]:
        self._issue += HOUR
        return sites.run_bodies(self.config, self._issue)

    def _send(self, bodies: list[bytes], crash: int | None = None) -> float:
        """Seconds from sending a run until a consumer has every site's official forecast."""
        began, count = time.time(), len(self.config.site)
        answers = [self.system.http.post("/api/v1/nwp?wait=false", content=b) for b in bodies]
        assert sum(answer.json()["accepted"] for answer in answers) == count
        times = self._published.setdefault(iso(self._issue), {})
        if crash is not None:
            eventually(lambda: times, _PATIENCE)
            began = time.time()
            self.system.crash(crash)
        eventually(lambda: self.system.is_up() and len(times) == count, _PATIENCE)
        print(f"a run took {max(times.values()) - began:.1f} s", file=sys.stderr)
        return max(times.values()) - began

    def run(self, crash: int | None = None) -> float:
        return self._send(self._next_run(), crash)

    def run_with_requests(self) -> float:
        """Meanwhile the latest forecasts are asked for, at a steady rate."""

        def ask(due: float) -> None:
            site = random.choice(self.config.site).id
            self.system.http.get(f"/api/v1/sites/{site}/forecast").raise_for_status()
            self.latencies.append(time.time() - due)

        with ThreadPoolExecutor(40) as threads:
            running, asked = threads.submit(self._send, self._next_run()), []
            while not running.done():
                asked.append(threads.submit(ask, time.time()))
                time.sleep(1 / _REQUESTS_A_SECOND)
        for request in asked:
            request.result()
        return running.result()

    def run_while_retraining(self) -> float:
        def refitted() -> int:
            return self.log.written(topics.MANIFESTS)

        now, before = int(time.time()), refitted()
        orders = (Delivery(site=site, received_at=now, refit=True) for site in self.config.sites)
        self.log.publish([Outgoing(topics.DELIVERIES, o.site, o.encode()) for o in orders])
        eventually(lambda: refitted() > before, _PATIENCE)
        return self.run()

    def close(self) -> None:
        self._closed = True
        with suppress(LogError):
            self.log.close()


def measure(
    template: Template, count: int, preset: str, on_kafka: bool, end: int
) -> dict[str, float]:
    """`end` is where the template's input ends."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        # A scheduled forecast of every site would fall into one run and not into the next.
        data, tables, broker, figures = folder / "data", {"forecast": {"every": "1d"}}, None, {}
        if on_kafka:
            broker = Broker(folder, [free_port() for _ in range(3)])
            stack.callback(broker.kill)
            tables["kafka"] = {"servers": broker.address}
        config = load_config(path := sites.write_config(folder / "s.toml", count, preset, tables))
        if on_kafka:
            sunvane("topics", "create", path, env=environment(template.tree), cwd=folder)
            template.copy_to_kafka(count, data, (log := KafkaLog(config)).cluster)
        else:
            template.copy_to_folder(count, data)
            figures[DISK] = (size(data) - size(template.folder / "models")) / count / 1e6
            log = SqliteLog(data / "log.sqlite")
        if mishaps := count <= _LARGE and preset == "light":
            template.copy_archive(count, data)
        system = Deployment(template.tree, path, data, broker and broker.process.pid)
        stack.callback(system.close)
        system.await_ready()
        trial = stack.enter_context(closing(Trial(config, log, system, end - 4 * HOUR)))
        system.await_rest()
        trial.run()  # which loads the models
        times, used = [], []
        system.await_rest()
        for _ in range(1 if count > _LARGE else 3):
            before = system.cpu()
            times.append(trial.run_with_requests())
            system.await_rest()
            used.append(system.cpu() - before)
        figures |= {RUN: median(times), CPU: median(used), MEMORY: system.peak / 1e9}
        figures[MEDIAN], figures[SLOWEST] = 1000 * np.percentile(trial.latencies, [50, 99])
        if mishaps:
            figures[CRASH] = trial.run(crash=2 if on_kafka else 0)
            system.await_ready()
            system.await_rest()
            figures[RETRAINING] = trial.run_while_retraining()
        return figures


def table(trial: str, before: dict[str, float], now: dict[str, float]) -> Iterator[str]:
    targets = {
        ("light-10000-embedded", RUN): ("2.5× the rate", before[RUN] / 2.5),
        ("light-10000-embedded", MEMORY): ("4", 4),
        ("light-10000-kafka", RUN): ("2× the rate", before[RUN] / 2),
        ("light-1000-embedded", SLOWEST): ("A fifth", before[SLOWEST] / 5),
    }
    yield "| | a5c1041 | Now | Ratio | Target |"
    yield "|---|---|---|---|---|"
    for name, new in now.items():
        target, most = targets.get((trial, name), ("", 0))
        verdict = target and f"{target}: {'met' if new <= most else 'MISSED'}"
        old, shown = (
            before[name],
            (f"{n:.0f}" if n >= 100 else f"{n:.3g}" for n in (before[name], new)),
        )
        yield f"| {name} | {' | '.join(shown)} | {new / old:.2f} | {verdict} |"
