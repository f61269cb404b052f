"""Some or all of the services, running in one process on one log."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from sunvane.config import COMBINED, Config
from sunvane.core.errors import InputError
from sunvane.core.times import MINUTE, ceil_to
from sunvane.ingest.deliveries import in_parts
from sunvane.ingest.pulses import fleet_delivery, pulses
from sunvane.ingest.validation import Clock, Validator
from sunvane.messages import Activation
from sunvane.messages.deliveries import FleetAlert
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.state import State
from sunvane.models.forecasting import FittedModel
from sunvane.storage.archive import Archive
from sunvane.storage.model_store import ModelStore
from sunvane.storage.paged_models import PagedModels
from sunvane.streams.log import Log, LogError, Record
from sunvane.streams.runner import Runner
from sunvane.streams.service import Service
from sunvane_services.archiving import Archiver
from sunvane_services.archiving.upkeep import keep_up
from sunvane_services.connectors import CONNECTORS, Outlet, connectors
from sunvane_services.desk import Desk, FileExporter
from sunvane_services.forecasting import CombinedService, ModelService, group_of
from sunvane_services.gateway import Tokens, ViewBuilder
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
_RETRY_SECONDS = 2
_STOP_SECONDS = 20
_RELEASE_SECONDS = 1
_MAX_PRIORITY_SECONDS = 5  # how long official forecasts may keep the other services waiting
T = TypeVar("T")


def _exports_files(config: Config) -> bool:
    return any(market.folder for market in config.market.values())


def _suits_workers(service: Service) -> bool:
    """Not those whose order across sites matters, or that write to one outside place."""
    return not isinstance(service, Router | Webhook | FileExporter)


def _urgent_groups(config: Config) -> set[str]:
    """Those that lead to official forecasts, and from them to the market."""
    names = set(map(config.official_of, config.site))
    official = {group_of(COMBINED if config.is_pool(name) else name) for name in names}
    return {Router.group, Sequencer.group, PortfolioService.group, Desk.group, *official}


def groups_with_state(config: Config) -> list[str]:
    """The consumer groups that need a state topic."""
    always = (
        Sequencer,
        Archiver,
        Trainer,
        PortfolioService,
        Desk,
        Verifier,
        DriftWatcher,
        ViewBuilder,
    )
    groups = [service.group for service in always]
    groups += [FileExporter.group] if _exports_files(config) else []
    groups += [Webhook.group] if webhook_of(config) else []
    return [*groups, *map(group_of, config.used_models)]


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
        is_worker: bool = False,
    ) -> None:
        """Runs the models in use: all or those in `models`, except those in `without`.

        A worker of `sunvane run` leaves the API, the connectors and the clock to the main process.
        """
        self.config, self.log, self.clock, self.services = config, log, clock, services
        self.takes_input = "ingestion" in services and not is_worker
        self._serves_api = "gateway" in services and not is_worker
        self._is_worker, self._has_workers = is_worker, False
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
        self.archive = Archive(self._locations[0], config.storage.pack)
        self.store = ModelStore(self._locations[1])
        self._paged = PagedModels(data) if is_worker else None
        self.tokens = Tokens(config) if self._serves_api else None
        if self.takes_input:
            self._register(config)
        self.runners = list(map(self._runner, self._build(config)))

    def _register(self, config: Config, save: bool = True) -> None:
        portfolios = [portfolio.site for portfolio in config.portfolios.values()]
        self.archive.register(config.site, portfolios, save)

    def _load_model(self, version: str) -> FittedModel:
        fitted = self.store.load(version)
        return self._paged.page(fitted) if self._paged else fitted

    def _release_models(self, paged: PagedModels) -> None:
        while not self.stopping.wait(_RELEASE_SECONDS):
            paged.release()

    def _runner(self, service: Service) -> Runner:
        return Runner(self.log, service, lambda record: self.admit(record), alerting=True)

    def _build(self, config: Config) -> list[Service]:
        clock, (archive, store) = self.clock, self._locations
        wanted = config.used_models if self._models is None else self._models
        models = [name for name in config.used_models if name in {*wanted} - {*self._without}]
        builders: dict[str, Callable[[], list[Service]]] = {
            "ingestion": lambda: [Router(config, clock), Sequencer(config, clock)],
            "archiving": lambda: [Archiver(self.archive)],
            "training": lambda: [Trainer(config, archive, store, self._train)],
            "forecasting": lambda: [
                CombinedService(config, self._load_model)
                if name == COMBINED
                else ModelService(config, name, self._load_model)
                for name in models
            ],
            "portfolio": lambda: [PortfolioService(config)] if config.portfolio else [],
            "desk": lambda: [
                *([Desk(config)] if config.market else []),
                *([FileExporter(config)] if _exports_files(config) else []),
            ],
            "verification": lambda: [
                Verifier(config),
                DriftWatcher(config),
                *([Webhook(config)] if webhook_of(config) else []),
            ],
            "gateway": lambda: [ViewBuilder(config)],
        }
        built = [service for name in self.services for service in builders[name]()]
        return list(filter(_suits_workers, built)) if self._is_worker else built

    def check(self, config: Config) -> None:
        """Raises InputError if this process could not run with `config`. Changes nothing."""
        if self._serves_api:
            Tokens(config)
        if self.takes_input:
            self._register(config, save=False)
            connectors(self._outlet(config, self.stopping))

    def reconfigure(self, config: Config) -> None:
        """Switch to another configuration. Each consumer group does so between two batches."""
        successors = {service.group: service for service in self._build(config)}
        tokens = Tokens(config) if self._serves_api else None
        if self.takes_input:
            self._register(config)
        for runner in self.runners:
            runner.successor = successors.pop(runner.service.group, None)
            runner.retired = runner.successor is None
            if self._left_to_workers(runner):  # it takes no step, in which it would see to these
                runner.service = runner.successor or runner.service
                if runner.retired:
                    runner.member.close()
        added = list(map(self._runner, successors.values()))
        self.runners = [*(runner for runner in self.runners if not runner.retired), *added]
        if self.started:
            self._start_runners(added)
        if self.takes_input:
            # A new site's history must be in the log before its first pulse or reading.
            self._stop_connectors()
            try:
                history.load_history(self, config)
                self.report("bad-config", "history", None)
            except InputError as error:
                detail = f"{error}; it is read again at the next change or start"
                self.report("bad-config", "history", detail)
        self.config, self.tokens = config, tokens
        self.on_change()
        if self.started:
            self._start_connectors()

    def _retrying(self, action: Callable[[], T]) -> T:
        """Repeat `action` while the log is unavailable. Raises InterruptedError if the host stops."""
        while True:
            try:
                return action()
            except LogError as error:
                logger.warning("%s; trying again", error)
                if self.stopping.wait(_RETRY_SECONDS):
                    raise InterruptedError from error

    def load_history(self) -> Validator | None:
        """Load `[history]` for the sites that have not had it. Return what was read, if anything."""
        self._retrying(lambda: history.resume_from_archive(self))
        return self._retrying(lambda: history.load_history(self, self.config))

    def report(self, name: str, subject: str, detail: str | None) -> None:
        """Raise or clear an alert about the whole fleet, and log a warning when it is raised."""
        if self._reported.get((name, subject), "") == detail:
            return
        if detail:
            logger.warning("%s: %s", subject, detail)
        alert = FleetAlert(name=name, subject=subject, detail=detail)
        with suppress(LogError):  # the next report tries again
            self.log.publish([fleet_delivery(int(time.time()), trouble=alert)])
            self._reported[name, subject] = detail

    def publish_with_retry(self, messages: Sequence[Outgoing]) -> None:
        """Publish in batches that fit a transaction, retrying while the log is unavailable."""
        for batch in in_parts(messages):
            self._retrying(partial(self.log.publish, batch))

    def start(self, share_thread: bool, workers: Callable[[], None] | None = None) -> None:
        """With `share_thread`, services that never block run in one thread, which suits SQLite and the GIL.

        `workers` runs the processes that take over all the services that suit them.
        """
        self._share_thread, self._has_workers = share_thread, workers is not None
        if share_thread:
            self.spawn("services", self._run_in_one_thread)
        self._start_runners(self.runners)
        if self._paged:
            self.spawn("paging", partial(self._release_models, self._paged))
        if workers:
            self.spawn("workers", workers)
        self._start_connectors()
        if self.takes_input and self.clock == "wall":
            self.spawn("clock", self._publish_pulses)
        if "archiving" in self.services and not workers and (storage := self.config.storage).prunes:
            upkeep = partial(keep_up, self.archive, storage, self._archived_here, self.stopping)
            self.spawn("archive upkeep", upkeep)
        self.started = True

    def _archived_here(self) -> list[str]:
        [member] = [r.member for r in self.runners if isinstance(r.service, Archiver)]
        return list(filter(member.owns, self.config.subjects))

    def _left_to_workers(self, runner: Runner) -> bool:
        return self._has_workers and _suits_workers(runner.service)

    def _shares_thread(self, runner: Runner) -> bool:
        blocks = isinstance(runner.service, Trainer | Webhook | FileExporter)
        return self._share_thread and not blocks and not self._left_to_workers(runner)

    def _start_runners(self, runners: list[Runner]) -> None:
        for runner in runners:
            if self._left_to_workers(runner):
                runner.trouble = "waiting for the workers"
            elif not self._shares_thread(runner):
                self.spawn(runner.service.group, partial(runner.run, self.stopping))

    def _outlet(self, config: Config, stopping: threading.Event) -> Outlet:
        [member] = [r.member for r in self.runners if isinstance(r.service, Sequencer)]
        return Outlet(
            config,
            self.clock,
            self.archive.folder,
            self.publish_with_retry,
            stopping,
            lambda: member.owns(""),  # of several replicas, the one that owns the empty key fetches
            partial(self.report, "connector-failed"),
            lambda stream: int(State("", member.rows).get_json(f"watched/{stream}", 0)),
            partial(self.report, "feed-degraded"),
        )

    def _start_connectors(self) -> None:
        if self.takes_input:
            stopping = threading.Event()
            used = connectors(self._outlet(self.config, stopping))
            self._connectors = stopping, [self.spawn(name, work) for name, work in used.items()]
            self.spawn("unused connectors", partial(self._clear_alerts, CONNECTORS - used.keys()))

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
        """Run `work` in a thread. If it raises, the whole process stops, so that no failure goes unseen."""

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

    def _run_in_one_thread(self) -> None:
        """Services that lead to official forecasts go first. The others run round-robin, one batch a turn."""
        config, runners, urgent, others = None, None, list[Runner](), deque[Runner]()
        others_ran_at = time.monotonic()
        while not self.stopping.is_set():
            if config is not self.config or runners is not self.runners:
                for runner in (*urgent, *others):
                    if runner.retired:
                        runner.member.close()
                config, runners = self.config, self.runners
                first = _urgent_groups(config)
                shared = list(filter(self._shares_thread, runners))
                urgent = [runner for runner in shared if runner.service.group in first]
                others = deque(runner for runner in shared if runner not in urgent)
            self.woken.clear()
            # A list, so that every runner takes its step before any() looks.
            worked = urgent_worked = any([runner.step() for runner in urgent])  # noqa: C419
            if urgent_worked and time.monotonic() < others_ran_at + _MAX_PRIORITY_SECONDS:
                continue
            for _ in range(len(others)):
                others.rotate(-1)
                if others[-1].step():
                    worked = True
                    break
            others_ran_at = time.monotonic()
            if not worked:
                self.woken.wait(0.05)

    def _publish_pulses(self) -> None:
        """Publish the time each minute. Replicas may all do so: a repeated pulse changes nothing."""
        while not self.stopping.is_set():
            try:
                self.log.publish(pulses(self.config, int(time.time()), "wall"))
            except LogError as error:
                logger.warning("clock: %s", error)
            self.stopping.wait(ceil_to(int(time.time()) + 1, MINUTE) + 0.01 - time.time())

    def can_wait(self) -> bool:
        """Whether neither a request nor an official forecast ever waits for this process."""
        urgent = _urgent_groups(self.config)
        return not (self._serves_api or any(r.service.group in urgent for r in self.runners))

    def lag(self) -> int:
        return sum(sum(runner.member.lag().values()) for runner in self.runners)

    def troubles(self) -> list[str]:
        """Why this process is not ready."""
        reasons = [
            f"{runner.service.group}: {runner.trouble or 'joining its group'}"
            for runner in self.runners
            if (runner.trouble or not runner.member.ready)
            and not isinstance(runner.service, Webhook | FileExporter)
        ]
        for (name, subject), detail in list(self._reported.items()):
            if name == "connector-failed" and detail:
                reasons.append(f"{subject}: {detail}")
        return reasons if self.log.ready else [*reasons, "reading the view of the fleet"]

    def stuck(self) -> list[str]:
        """Consumer groups that have spent over twice their `max_poll_interval` on one batch."""
        now = time.monotonic()
        steps = [(r.service, r.last_step) for r in self.runners if r.last_step]
        return [
            service.group for service, last in steps if now - last > 2 * service.max_poll_interval
        ]

    def stop(self) -> None:
        """Finish the current batches, and leave the consumer groups."""
        self.stopping.set()
        self._connectors[0].set()
        self._worker.close()
        deadline = time.monotonic() + _STOP_SECONDS
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))
        if not any(thread.is_alive() for thread in self._threads):
            self.log.close()
