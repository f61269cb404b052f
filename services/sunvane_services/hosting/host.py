"""Some or all of the services, running in one process on one log."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from sunvane.archive import Archive
from sunvane.config import Config
from sunvane.intake.checks import Checker, Clock
from sunvane.intake.deliveries import in_parts, outgoing, pulses
from sunvane.intake.files import read_history
from sunvane.messages import Activation
from sunvane.store import ModelStore
from sunvane.streams.log import Log, LogError, Outgoing
from sunvane.streams.runner import Runner
from sunvane.streams.service import Service
from sunvane.times import MINUTE, ceil_to
from sunvane_services.archiving import Archiver
from sunvane_services.connectors import Outlet, connectors
from sunvane_services.desk import Courier, Desk
from sunvane_services.forecasting import Forecaster, group_of
from sunvane_services.gateway import Tokens, Viewer
from sunvane_services.hosting.webhook import Webhook, webhook_of
from sunvane_services.ingestion import Router, Sequencer
from sunvane_services.portfolio import Aggregator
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
    fixed = (Sequencer, Archiver, Trainer, Aggregator, Desk, Verifier, DriftWatcher, Viewer)
    return [*(service.group for service in fixed), *map(group_of, config.used_models)]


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
    ) -> None:
        self.config, self.log, self.clock, self.services = config, log, clock, services
        self.stopping = threading.Event()
        self.crash: BaseException | None = None
        self._threads: list[threading.Thread] = []
        self._worker = Worker()
        archive, store = config.storage.locations(data)
        self.archive = Archive(archive)
        self.tokens = Tokens(config) if "gateway" in services else None
        if "ingestion" in services:
            self.archive.register(config.site, [own.site for own in config.portfolios.values()])
        builders: dict[str, Callable[[], list[Service]]] = {
            "ingestion": lambda: [Router(config, clock), Sequencer(config, clock)],
            "archiving": lambda: [Archiver(self.archive)],
            "training": lambda: [Trainer(config, archive, store, train or self._worker)],
            "forecasting": lambda: [
                Forecaster(config, name, ModelStore(store).load)
                for name in (config.used_models if models is None else models)
            ],
            "portfolio": lambda: [Aggregator(config)] if config.portfolio else [],
            "desk": lambda: [
                *([Desk(config)] if config.market else []),
                *([Courier(config)] if any(m.folder for m in config.market.values()) else []),
            ],
            "verification": lambda: [
                Verifier(config),
                DriftWatcher(config),
                *([Webhook(config)] if webhook_of(config) else []),
            ],
            "gateway": lambda: [Viewer(config)],
        }
        self.runners = [Runner(log, service) for name in services for service in builders[name]()]

    def load_history(self) -> Checker | None:
        """Load `[history]` for the sites that have not had it. Return what was read, if anything."""
        fresh = set(self.config.sites) - self.archive.loaded_sites()
        if not fresh or not self.config.history_files():
            return None
        now = time.time()
        checker = Checker(self.config, now, self.clock)
        read_history(self.config, checker)
        if len(fresh) < len(self.config.sites):
            checker.refused = [refusal for refusal in checker.refused if refusal.site in fresh]
        messages = outgoing(self.config, checker, int(now), load="history")
        # After a crash between these two steps, the inboxes know the load and pass over it.
        self.publish_patiently([m for m in messages if m.key in fresh or not m.key])
        self.archive.mark_loaded(fresh)
        return checker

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
        shared = [
            r
            for r in self.runners
            if share_thread and not isinstance(r.service, Trainer | Webhook | Courier)
        ]
        if shared:
            self.spawn("services", lambda: self._take_turns(shared))
        for runner in self.runners:
            if runner not in shared:
                self.spawn(runner.service.group, lambda runner=runner: runner.run(self.stopping))  # type: ignore[misc]
        if "ingestion" in self.services:
            [member] = [r.member for r in self.runners if isinstance(r.service, Sequencer)]
            # Of several replicas, the one that owns the empty key fetches.
            outlet = Outlet(
                self.config,
                self.clock,
                self.archive.folder,
                self.publish_patiently,
                self.stopping,
                lambda: member.owns(""),
            )
            for name, work in connectors(outlet).items():
                self.spawn(name, work)
            if self.clock == "wall":
                self.spawn("clock", self._keep_time)

    def spawn(self, name: str, work: Callable[[], None]) -> None:
        """Run `work` in a thread. If it throws, the whole process stops rather than limp on."""

        def guarded() -> None:
            try:
                work()
            except BaseException as error:
                if not self.stopping.is_set():
                    self.crash = error
                self.stopping.set()

        self._threads.append(threading.Thread(target=guarded, name=name, daemon=True))
        self._threads[-1].start()

    def _take_turns(self, runners: list[Runner]) -> None:
        """While official forecasts are on their way, the others get one turn between them every two seconds."""
        official = {group_of(self.config.official_of(site)) for site in self.config.site}
        first = {Router.group, Sequencer.group, Aggregator.group, Desk.group, *official}
        urgent = [runner for runner in runners if runner.service.group in first]
        others = deque(runner for runner in runners if runner not in urgent)
        served = time.monotonic()
        while not self.stopping.is_set():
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
                self.stopping.wait(0.05)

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
            and not isinstance(runner.service, Webhook | Courier)
        ]
        return found if self.log.ready else [*found, "reading the view of the fleet"]

    def stuck(self) -> list[str]:
        """Groups that have spent longer on one step than any should take."""
        now = time.monotonic()
        steps = [(r.service, r.last_step) for r in self.runners if r.last_step]
        return [service.group for service, last in steps if now - last > 2 * service.patience]

    def stop(self) -> None:
        """Finish the batches in hand, and leave the groups."""
        self.stopping.set()
        self._worker.close()
        deadline = time.monotonic() + 20
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))
        if not any(thread.is_alive() for thread in self._threads):
            self.log.close()
