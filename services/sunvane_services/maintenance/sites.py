"""Renaming a site, removing it, and shortening its step, while the system is stopped."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sunvane.config import Config
from sunvane.core.arrays import Ints
from sunvane.core.errors import InputError
from sunvane.core.site import Site
from sunvane.core.times import format_duration
from sunvane.ingest.deliveries import outgoing
from sunvane.ingest.validation import Validator
from sunvane.messages import RawRun
from sunvane.messages.context import Context
from sunvane.messages.deliveries import Sample
from sunvane.messages.flags import Flag
from sunvane.messages.tables import seconds
from sunvane.models.forecast_arrays import averaged
from sunvane.models.history import latest_versions
from sunvane.products.registry import publications_by_topic
from sunvane.storage.archive import INPUT_KINDS
from sunvane.storage.folder import safe_name
from sunvane.storage.model_store import ModelStore
from sunvane.streams.runner import Runner
from sunvane.weather.resample import Track
from sunvane_services.archiving import Archiver
from sunvane_services.hosting.host import Host
from sunvane_services.hosting.webhook import Webhook
from sunvane_services.ingestion import Sequencer
from sunvane_services.maintenance.state_rows import is_about, renamed_row, renamed_value
from sunvane_services.training import Trainer
from sunvane_services.verification import DriftWatcher

_MAX_STALL = 120  # seconds
_SHARED_KINDS = ("readings", "nwp")  # a neighbour's files hold these too
_ALL_KINDS = (*INPUT_KINDS, *(p.name for p in publications_by_topic().values()))


@contextmanager
def _editing(runner: Runner, key: str) -> Iterator[Context]:
    yield (context := Context(key, runner.member.rows, {}, {}))
    if context.changes:
        runner.member.commit(context.outputs, {key: context.changes}, {})


class SiteChange:
    """Needs a host that has every service and the configuration from before the change."""

    def __init__(self, host: Host, site: str) -> None:
        self._host, self._site, self._folder = host, host.config.sites[site], host.archive.folder
        self._inboxes = host.config.inboxes[site]
        self._others = [*self._inboxes[1:], *host.config.holders.get(site, ())]
        self._runners = [
            r for r in host.runners if r.service.keyed and not isinstance(r.service, Webhook)
        ]
        self._finish_work()
        for runner in self._runners:
            if not all(map(runner.member.owns, host.config.subjects)):
                raise InputError(
                    f"another {runner.service.group} is running; stop every service first"
                )
        for runner in self._runners:
            for key in (site, *self._others) if isinstance(runner.service, Archiver) else ():
                with _editing(runner, key) as context:
                    Archiver(host.archive).write_all(context)

    def _finish_work(self) -> None:
        """Handle the records still in the log, which were written under the old settings."""
        runners = [r for r in self._host.runners if not isinstance(r.service, Webhook)]
        deadline = time.monotonic() + _MAX_STALL
        while True:
            if any([runner.step(0.02) for runner in runners]):  # noqa: C419
                deadline = time.monotonic() + _MAX_STALL
            elif all(
                r.member.ready and not (r.trouble or any(r.member.lag().values())) for r in runners
            ):
                return
            elif time.monotonic() > deadline:
                troubles = "; ".join(
                    f"{r.service.group}: {r.trouble}" for r in runners if r.trouble
                )
                raise InputError(
                    f"the services cannot finish their work ({troubles or 'is one running?'})"
                )

    def _files(self, site: str, kinds: tuple[str, ...] = _ALL_KINDS) -> list[str]:
        return [path for kind in kinds for path in self._host.archive.files(kind, site)]

    def _rewrite(self, inboxes: list[str], change: Callable[[pa.Table], pa.Table]) -> None:
        """Apply `change` to the archived readings and weather runs of these inboxes."""
        for name in [name for inbox in inboxes for name in self._files(inbox, _SHARED_KINDS)]:
            table = self._host.archive.table(name)
            if not len(changed := change(table)):
                self._folder.delete(name)
            elif not changed.equals(table):
                self._host.archive.put(name, changed)

    def _without_site(self, table: pa.Table) -> pa.Table:
        return table.filter(pc.not_equal(table["site"], self._site.id))

    def _register(self, config: Config, new_id: str | None = None) -> None:
        archive, old = self._host.archive, self._site.id
        index, loaded = archive.index(), archive.loaded_sites()
        for name in (old, *self._host.config.holders.get(old, ())):
            index["sites"].pop(name, None)
        archive.save_index(index)
        archive.register(config.site, [portfolio.site for portfolio in config.portfolios.values()])
        if old in loaded and old not in config.sites:
            archive.set_loaded(loaded - {old} | ({new_id} if new_id else set()))

    def rename(self, new: str, config: Config) -> None:
        """Move everything to the new id: the archive, models, scores, alerts and meter state."""
        old = self._site.id
        if new in self._host.archive.index()["sites"]:
            raise InputError(f"the archive has data of an earlier site {new!r}; choose another id")

        def with_new_id(table: pa.Table) -> pa.Table:
            ids = pc.if_else(pc.equal(table["site"], old), new, table["site"])
            return table.set_column(table.column_names.index("site"), "site", ids)

        for name in (files := self._files(old)):
            kind, _, file = name.split("/")
            moved = with_new_id(self._host.archive.table(name))
            self._host.archive.put(f"{kind}/{safe_name(new)}/{file}", moved)
        self._rewrite(self._inboxes[1:], with_new_id)
        for runner in self._runners:
            for key in (old, *self._others):
                with _editing(runner, key) as source, _editing(runner, new) as moved_to:
                    target = moved_to if key == old else source
                    for name, value in source.scan(""):
                        row = renamed_row(name, old, new), renamed_value(value, old, new)
                        if key == old or row != (name, value):
                            source.delete(name)
                            target.put(*row)
        self._register(config, new)
        for name in files:
            self._folder.delete(name)

    def remove(self, config: Config, store: ModelStore) -> None:
        site = self._site.id
        for runner in self._runners:
            with _editing(runner, site) as context:
                if isinstance(runner.service, Trainer):
                    for versions in context.get_json("stored", {}).values():
                        for version in versions:
                            store.delete(version)
                context.delete_range("")
            self._forget(runner, self._others)
        self._rewrite(self._inboxes[1:], self._without_site)
        for name in self._files(site):
            self._folder.delete(name)
        self._register(config)

    def _forget(self, runner: Runner, keys: list[str], keep: tuple[str, ...] = ()) -> None:
        for key in keys:
            with _editing(runner, key) as context:
                for name, _ in context.scan(""):
                    if is_about(name, self._site.id) and not name.startswith(keep):
                        context.delete(name)

    def shorten_step(self, config: Config) -> int:
        """Send the site's readings and runs through its inbox again, and return their number."""
        site, now = config.sites[self._site.id], time.time()
        validator = Validator(config, clock=self._host.clock)
        validator.samples[site.id] = self._finer_readings(site)
        for run in latest_versions(self._host.archive.records(self._site)[site.id].runs):
            lengths = np.full(len(run.valid), self._site.step)
            head = RawRun(
                site=site.id,
                source=run.source,
                issue_time=run.issue_time,
                valid_time=[],
                variables={},
                available_at=run.available_at,
            )
            tracks = {
                name: Track(run.valid, lengths, column) for name, column in run.values.items()
            }
            validator.add_run(head, tracks, "the archive", b"")
        for name in self._files(site.id, _SHARED_KINDS):
            kept = f"before-step-{format_duration(site.step)}/{name}"
            self._folder.write(kept, self._folder.read(name) or b"")

        for runner in self._runners:
            self._forget(runner, self._inboxes, keep=("limits/", "driven/"))
            for key in self._inboxes if isinstance(runner.service, DriftWatcher) else ():
                with _editing(runner, key) as context:
                    context.delete_range("open/")
                    for prefix in ("day/", "beside/", "progress") if key == site.id else ():
                        context.delete_range(prefix)
            with _editing(runner, site.id) as context:  # a model fits only one step length
                for name in ("versions", "record"):
                    if context.get(name) is not None:
                        context.delete(name)
                if isinstance(runner.service, Sequencer) and (inbox := context.get_json("inbox")):
                    context.put_json("inbox", inbox | {"newest": {}, "pins": {}})
        self._host.publish_with_retry(
            outgoing(config, validator, int(now), load=f"step-{site.step}")
        )
        self._rewrite(self._inboxes, self._without_site)
        self._register(config)
        return len(validator.samples[site.id]) + len(validator.runs)

    def _finer_readings(self, site: Site) -> list[Sample]:
        """Readings on the shorter step. They keep each old step's energy, and slope to its neighbours."""
        if (table := self._host.archive.read("readings", site.id)) is None:
            return []
        table = table.filter(pc.equal(table["site"], site.id)).sort_by("revision")
        ends = seconds(table, "interval_end")
        rows: Ints = len(ends) - 1 - np.unique(ends[::-1], return_index=True)[1]
        power, flags = table["power"].to_numpy()[rows], table["flags"].to_numpy()[rows]
        rows = rows[sound := np.isfinite(power) & (flags & int(Flag.INCOMPLETE) == 0)]
        if not len(rows):
            return []
        fine = (ends[rows, None] - np.arange(0, self._site.step, site.step)[::-1]).ravel()
        values = averaged(ends[rows], power[sound, None], self._site.step, fine, site.step)[:, 0]
        ledger = self._host.archive.records(self._site)[site.id].readings
        measured = {name: ledger.weather(name).at(ends[rows]) for name in ledger.measured}
        first_known = np.full(ends.max() // site.step + 1 - ends.min() // site.step, 2**62)
        np.minimum.at(first_known, (ends - ends.min()) // site.step, seconds(table, "available_at"))
        known = first_known[(ends[rows] - ends.min()) // site.step].tolist()
        revisions, each = table["revision"].to_numpy()[rows].tolist(), self._site.step // site.step
        return [
            Sample(
                end,
                round(value, 9),
                revisions[row := number // each],
                known[row],
                {
                    name: float(column[row])
                    for name, column in measured.items()
                    if np.isfinite(column[row])
                },
            )
            for number, (end, value) in enumerate(zip(fine.tolist(), values.tolist(), strict=True))
        ]
