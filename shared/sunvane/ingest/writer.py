"""Turns checked input into the readings, weather and availability entries of one site's inbox."""

from collections import defaultdict
from collections.abc import Callable
from itertools import groupby
from typing import Any, NamedTuple

from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.ingest import runs
from sunvane.ingest.arrivals import Arrival
from sunvane.ingest.desk_copies import copy_limit, copy_readings
from sunvane.ingest.outages import OutageBook
from sunvane.ingest.step import Step
from sunvane.ingest.stored_meter import StoredMeter
from sunvane.messages import (
    Availability,
    Limit,
    Message,
    RawAvailability,
    RawRun,
    Readings,
    RejectedKind,
    Weather,
    topics,
)
from sunvane.messages.context import Context
from sunvane.messages.deliveries import FileMark, Outage, Sample
from sunvane.messages.inbox import STEPS_IN_MESSAGE


class RunNotice(NamedTuple):
    """What the schedule needs to know of a weather run."""

    site: str
    source: str
    issue_time: int
    last_valid: int | None  # None for a run that came empty


class LimitNotice(NamedTuple):
    limit: Limit
    until: int  # where the change ends, which may be where the entry that it replaces did


Notice = RunNotice | LimitNotice


class InboxWriter:
    def __init__(
        self,
        config: Config,
        context: Context,
        on_refusal: Callable[[Message, str, RejectedKind], None],
    ) -> None:
        self._config, self._context, self._on_refusal = config, context, on_refusal
        self._meters: dict[str, StoredMeter] = {}
        self._outages: dict[str, OutageBook] = {}
        self._unsent: defaultdict[str, list[tuple[Any, ...]]] = defaultdict(list)

    def meter(self, of: str) -> StoredMeter:
        if of not in self._meters:
            self._meters[of] = StoredMeter(self._config, of, self._context, self.refuse)
        return self._meters[of]

    def refuse(self, item: Message, reason: str, kind: RejectedKind = "input") -> None:
        """What is wrong with a neighbour's input is reported by that neighbour's inbox alone."""
        if getattr(item, "site", None) == self._context.key:
            self._context.reject(item.encode(), "ingestion", reason, kind)
            self._on_refusal(item, reason, kind)

    def write(
        self, arrivals: list[Arrival], now: int, history: bool, file: FileMark | None = None
    ) -> list[Notice]:
        """Take the arrivals of one moment. Their readings wait for `send_readings`."""
        notices: list[Notice | None] = []
        for of, group in groupby(arrivals, key=lambda arrival: arrival.of):
            samples = []
            for *_, item in group:
                if isinstance(item, Sample):
                    samples.append(item)
                elif isinstance(item, RawRun):
                    notices.append(self._write_run(item, now, watched=file is not None))
                elif isinstance(item, Outage):
                    notices += self._write_outage(item, now)
                else:
                    notices.append(self._write_limit(item, now))
            if samples:
                self._queue(of, self.meter(of).take(samples, now, history, file), now)
        return list(filter(None, notices))

    def _queue(self, of: str, steps: list[Step], now: int) -> None:
        self._unsent[of] += (
            (s.end, s.power, s.revision, s.flags, s.measured, s.share, now) for s in steps
        )

    def send_readings(self, now: int) -> int:
        """Returns the end of the site's own newest reading among them, or 0."""
        site = self._context.key
        for of, rows in self._unsent.items():
            for start in range(0, len(rows), STEPS_IN_MESSAGE):
                columns = map(list, zip(*rows[start : start + STEPS_IN_MESSAGE], strict=True))
                ends, power, revision, flags, measured, shares, known_at = columns
                names = sorted({name for values in measured for name in values})
                message = Readings.model_construct(
                    site=site,
                    of=of,
                    available_at=now,
                    interval_end=ends,
                    power=power,
                    revision=revision,
                    flags=flags,
                    measured={name: [values.get(name) for values in measured] for name in names},
                    available_share=shares if min(shares) < 1 else None,
                    known_at=None if set(known_at) == {now} else known_at,
                )
                self._context.send(topics.INPUTS, message)
                copy_readings(self._config, message, self._context)
        newest = max((end for end, power, *_ in self._unsent[site] if power is not None), default=0)
        self._unsent.clear()
        return int(newest)

    def _write_outage(self, outage: Outage, now: int) -> list[LimitNotice | None]:
        if (of := outage.site) not in self._outages:
            site = self._config.sites[of]
            self._outages[of] = OutageBook(site, self._context, self.meter(of).limits)
        try:
            limits = self._outages[of].take(outage)
        except InputError as error:
            self.refuse(outage, str(error))
            return []
        return [self._write_limit(RawAvailability(site=of, **dict(each)), now) for each in limits]

    def _write_limit(self, entry: RawAvailability, now: int) -> LimitNotice | None:
        meter, limit = self.meter(entry.site), entry.limit()
        try:
            until = meter.limits.add(limit)
        except InputError as error:
            self.refuse(entry, str(error))
            return None
        if until is not None:
            self._queue(entry.site, meter.apply_limit(limit, until), now)
        if until is None or entry.site != self._context.key:
            return None
        message = Availability(site=entry.site, available_at=now, limit=limit)
        self._context.send(topics.INPUTS, message)
        copy_limit(self._config, message, until, self._context)
        return LimitNotice(limit, until)

    def _write_run(self, run: RawRun, now: int, watched: bool) -> RunNotice | None:
        if reason := runs.lost_driver(self._config.sites[run.site], run, self._context):
            self.refuse(run, reason, "empty-run")
        if reason or not run.valid_time:
            return RunNotice(run.site, run.source, run.issue_time, None)
        try:
            if not runs.is_new(run, watched, self._context, self._config.verification.corrections):
                return None
        except InputError as error:
            self.refuse(run, str(error))
            return None
        self.meter(run.site).checks.saw_run(run)
        message = Weather.model_construct(
            site=self._context.key,
            of=run.site,
            available_at=now,
            source=run.source,
            issue_time=run.issue_time,
            valid_time=run.valid_time,
            variables=run.variables,
        )
        self._context.send(topics.INPUTS, message)
        return RunNotice(run.site, run.source, run.issue_time, run.valid_time[-1])

    def save(self) -> None:
        for meter in self._meters.values():
            meter.save()
