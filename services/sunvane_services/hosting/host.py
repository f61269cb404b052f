"""Some or all of the services, running in one process on one log."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.core.times import MINUTE, ceil_to
from sunvane.ingest.deliveries import in_parts
from sunvane.ingest.pulses import fleet_delivery, pulses
from sunvane.ingest.validation import Clock, Validator
from sunvane.messages import Activation
from sunvane.messages.deliveries import FleetAlert
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.state import State
from sunvane.storage.archive import Archive
from sunvane.storage.model_store import ModelStore
from sunvane.streams.log import Log, LogError, Record
from sunvane.streams.runner import Runner
from sunvane.streams.service import Service
from sunvane_services.archiving import Archiver
from sunvane_services.connectors import CONNECTORS, Outlet, connectors
from sunvane_services.desk import Desk, FileExporter
from sunvane_services.forecasting import ModelService, group_of
from sunvane_services.gateway import Tokens, Viewer
from sunvane_services.hosting import history
from sunvane_services.hosting.webhook import Webhook, webhook_of
from sunvane_services.ingestion import Router, Sequencer
from sunvane_services.portfolio import PortfolioService
from sunvane_services.providers import PROVIDERS
from sunvane_services.training import Job, Trainer, Worker
from sunvane_services.verification import DriftWatcher, Verifier

logger = logging.getLogger(__name__)

SERVICES = (
    "ingestion",
    "archiving",
    "training",
    "forecasting",
    "portfolio",
    "desk",
    "verification",
    "gateway",
)


def groups_with_state(config: Config) -> list[str]:
    fixed = (Sequencer, Archiver, Trainer, PortfolioService, Desk, Verifier, DriftWatcher, Viewer)
    wanted: list[type[Service]] = [
        *fixed,
        *([FileExporter] if any(market.folder for market in config.market.values()) else []),
    ]
    wanted += [Webhook] if webhook_of(config) else []
    return [*(service.group for service in wanted), *map(group_of, config.used_models)]


class Host:
    def __init__(
        self,
        config: Config,
        log: Log,
        data: Path,
        clock: Clock,
        services: Collection[str] = SERVICES,
        models: Sequence[str] | None = None,
        train: Callable[[Job], Activation] | None = None,
        without: Collection[str] = (),
    ) -> None:
        """`models` are those to run, by default all in use, less those of `without`."""
        self.config, self.log, self.clock, self.services = config, log, clock, services
        self.stopping, self.woken = threading.Event(), threading.Event()
        self.crash: BaseException | None = None
        self.started = False
        self.admit: Callable[[Record], None] = lambda record: None
        self.on_change: Callable[[], None] = lambda: None
        self._threads: list[threading.Thread] = []
        self._worker, self._models, self._share_thread = Worker(), models, False
        self._without = without
        self._train = train or self._worker
        self._reported: dict[tuple[str, str], str | None] = {}
        self._connectors: tuple[threading.Event, list[threading.Thread]] = threading.Event(), []
        self._locations = config.storage.locations(data)
        self.archive = Archive(self._locations[0])
        self.tokens = Tokens(config) if "gateway" in services else None
        if "ingestion" in services:
            self._register(config)
        self.runners = list(map(self._runner, self._build(config)))

    def _register(self, config: Config, save: bool = True) -> None:
        self.archive.register(config.site, [own.site for own in config.portfolios.values()], save)

    def _runner(self, service: Service) -> Runner:
        return Runner(self.log, service, lambda record: self.admit(record), alerting=True)

    def _build(self, config: Config) -> list[Service]:
        clock, (archive, store) = self.clock, self._locations
        wanted = config.used_models if self._models is None else self._models
        models = [name for name in wanted if name not in self._without]
        builders: dict[str, Callable[[], list[Service]]] = {
            "ingestion": lambda: [Router(config, clock), Sequencer(config, clock)],
            "archiving": lambda: [Archiver(self.archive)],
            "training": lambda: [Trainer(config, archive, store, self._train)],
            "forecasting": lambda: [
                ModelService(config, name, ModelStore(store).load) for name in models
            ],
            "portfolio": lambda: [PortfolioService(config)] if config.portfolio else [],
            "desk": lambda: [
                *([Desk(config)] if config.market else []),
                *([FileExporter(config)] if any(m.folder for m in config.market.values()) else []),
            ],
            "verification": lambda: [
                Verifier(config),
                DriftWatcher(config),
                *([Webhook(config)] if webhook_of(config) else []),
            ],
            "gateway": lambda: [Viewer(config)],
        }
        return [service for name in self.services for service in builders[name]()]

    def check(self, config: Config) -> None:
        """Raises InputError if this process could not run with it. Changes nothing."""
        if "gateway" in self.services:
            Tokens(config)
        if "ingestion" in self.services:
            self._register(config, save=False)
            connectors(self._outlet(config, self.stopping))

    def reconfigure(self, config: Config) -> None:
        """Go on with another configuration. Each group takes it up between two batches."""
        fresh = {service.group: service for service in self._build(config)}
        tokens = Tokens(config) if "gateway" in self.services else None
        if "ingestion" in self.services:
            self._register(config)
        for runner in self.runners:
            runner.successor = fresh.pop(runner.service.group, None)
            runner.retired = runner.successor is None
        added = list(map(self._runner, fresh.values()))
        self.runners = [*(runner for runner in self.runners if not runner.retired), *added]
        if self.started:
            self._start_runners(added)
        if "ingestion" in self.services:
            # A new site's history must be in the log before its first pulse or reading.
            self._stop_connectors()
            try:
                history.load_history(self, config)
                self.report("bad-config", "history", None)
            except InputError as error:
                self.report(
                    "bad-config",
                    "history",
                    f"{error}; it is read again at the next change or start",
                )
        self.config, self.tokens = config, tokens
        self.on_change()
        if self.started:
            self._start_connectors()

    def load_history(self) -> Validator | None:
        """Load `[history]` for the sites that have not had it. Return what was read, if anything."""
        while True:
            try:
                history.resume_from_archive(self)
                return history.load_history(self, self.config)
            except LogError as error:
                logger.warning("%s; trying again", error)
                if self.stopping.wait(2):
                    raise InterruptedError from error

    def report(self, name: str, subject: str, detail: str | None) -> None:
        """Raise or clear an alert about the whole fleet, and say so on the console."""
        if self._reported.get((name, subject), "") == detail:
            return
        if detail:
            logger.warning("%s: %s", subject, detail)
        trouble = FleetAlert(name=name, subject=subject, detail=detail)
        with suppress(LogError):  # the next report tries again
            self.log.publish([fleet_delivery(int(time.time()), trouble=trouble)])
            self._reported[name, subject] = detail

    def publish_patiently(self, messages: Sequence[Outgoing]) -> None:
        """Publish in parts that fit a transaction, waiting out a log that is away."""
        for batch in in_parts(messages):
            while True:
                try:
                    self.log.publish(batch)
                    break
                except LogError as error:
                    logger.warning("%s; trying again", error)
                    if self.stopping.wait(2):
                        raise InterruptedError from error

    def start(self, share_thread: bool) -> None:
        """With `share_thread`, all but the slow ones take turns in one thread, which suits SQLite and the GIL."""
        self._share_thread = share_thread
        if share_thread:
            self.spawn("services", self._take_turns)
        self._start_runners(self.runners)
        self._start_connectors()
        if "ingestion" in self.services and self.clock == "wall":
            self.spawn("clock", self._keep_time)
        self.started = True

    def _shares_thread(self, runner: Runner) -> bool:
        return self._share_thread and not isinstance(
            runner.service, Trainer | Webhook | FileExporter
        )

    def _start_runners(self, runners: list[Runner]) -> None:
        for runner in runners:
            if not self._shares_thread(runner):
                self.spawn(runner.service.group, partial(runner.run, self.stopping))

    def _outlet(self, config: Config, stopping: threading.Event) -> Outlet:
        [member] = [r.member for r in self.runners if isinstance(r.service, Sequencer)]
        return Outlet(
            config,
            self.clock,
            self.archive.folder,
            self.publish_patiently,
            stopping,
            lambda: member.owns(""),  # of several replicas, the one that owns the empty key fetches
            partial(self.report, "connector-failed"),
            lambda stream: int(State("", member.rows).get_json(f"watched/{stream}", 0)),
            partial(self.report, "feed-degraded"),
        )

    def _start_connectors(self) -> None:
        if "ingestion" in self.services:
            stopping = threading.Event()
            found = connectors(self._outlet(self.config, stopping))
            self._connectors = stopping, [self.spawn(name, work) for name, work in found.items()]
            self.spawn("unused connectors", partial(self._clear_alerts, CONNECTORS - found.keys()))

    def _clear_alerts(self, unused: Collection[str]) -> None:
        for name in sorted(unused):
            self.report("connector-failed", name, None)
            if name in PROVIDERS:
                self.report("feed-degraded", name, None)

    def _stop_connectors(self) -> None:
        stopping, threads = self._connectors
        stopping.set()
        for thread in threads:
            thread.join()

    def spawn(self, name: str, work: Callable[[], None]) -> threading.Thread:
        """Run `work` in a thread. If it throws, the whole process stops rather than limp on."""

        def guarded() -> None:
            try:
                work()
            except BaseException as error:
                if not self.stopping.is_set():
                    self.crash = error
                self.stopping.set()

        thread = threading.Thread(target=guarded, name=name, daemon=True)
        thread.start()
        self._threads.append(thread)
        return thread

    def _take_turns(self) -> None:
        """While official forecasts are on their way, the others get one turn between them every two seconds."""
        config, runners, urgent, others = None, None, list[Runner](), deque[Runner]()
        served = time.monotonic()
        while not self.stopping.is_set():
            if config is not self.config or runners is not self.runners:
                for runner in (*urgent, *others):
                    if runner.retired:
                        runner.member.close()
                config, runners = self.config, self.runners
                official = {group_of(config.official_of(site)) for site in config.site}
                first = {
                    Router.group,
                    Sequencer.group,
                    PortfolioService.group,
                    Desk.group,
                    *official,
                }
                shared = list(filter(self._shares_thread, runners))
                urgent = [runner for runner in shared if runner.service.group in first]
                others = deque(runner for runner in shared if runner not in urgent)
            self.woken.clear()
            worked = hurried = any([runner.step() for runner in urgent])  # noqa: C419
            if hurried and time.monotonic() < served + 2:
                continue
            for _ in range(len(others)):
                others.rotate(-1)
                if others[-1].step():
                    worked = True
                    break
            served = time.monotonic()
            if not worked:
                self.woken.wait(0.05)

    def _keep_time(self) -> None:
        """Log the time each minute. Replicas may all do so: a repeated pulse changes nothing."""
        while not self.stopping.is_set():
            try:
                self.log.publish(pulses(self.config, int(time.time()), "wall"))
            except LogError as error:
                logger.warning("clock: %s", error)
            self.stopping.wait(ceil_to(int(time.time()) + 1, MINUTE) + 0.01 - time.time())

    def lag(self) -> int:
        return sum(sum(runner.member.lag().values()) for runner in self.runners)

    def troubles(self) -> list[str]:
        """Why this process is not ready."""
        found = [
            f"{runner.service.group}: {runner.trouble or 'joining its group'}"
            for runner in self.runners
            if (runner.trouble or not runner.member.ready)
            and not isinstance(runner.service, Webhook | FileExporter)
        ]
        failing = [
            (subject, why)
            for (name, subject), why in list(self._reported.items())
            if name == "connector-failed"
        ]
        found += [f"{subject}: {why}" for subject, why in failing if why]
        return found if self.log.ready else [*found, "reading the view of the fleet"]

    def stuck(self) -> list[str]:
        """Groups that have spent longer on one step than any should take."""
        now = time.monotonic()
        steps = [(r.service, r.last_step) for r in self.runners if r.last_step]
        return [
            service.group for service, last in steps if now - last > 2 * service.max_poll_interval
        ]

    def stop(self) -> None:
        """Finish the batches in hand, and leave the groups."""
        self.stopping.set()
        self._connectors[0].set()
        self._worker.close()
        deadline = time.monotonic() + 20
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))
        if not any(thread.is_alive() for thread in self._threads):
            self.log.close()
