"""The meters of one inbox, kept in its state between messages."""

from collections.abc import Callable
from typing import Any

import orjson
from pydantic import TypeAdapter

from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.core.times import DAY, ceil_to, iso
from sunvane.ingest.meter import UNRECORDED, Bucket, Meter, MeterState, Step
from sunvane.ingest.quality import StepReading
from sunvane.messages import Limit, Message, RawAvailability, RawRun
from sunvane.messages.context import Context
from sunvane.messages.deliveries import FileMark, Sample
from sunvane.messages.flags import Flag
from sunvane.messages.state import stamp
from sunvane.models.availability import MAX_SPAN, AvailabilitySchedule

_STATE, _LIMITS = TypeAdapter(MeterState), TypeAdapter(list[Limit])
OLD_KEPT = 400 * DAY


def _bucket(stored: dict[str, Any]) -> Bucket:
    said = stored["said"] and StepReading(**stored["said"])
    samples = {time: entry for time, *entry in stored["samples"]}
    if "files" not in stored:
        return Bucket(samples, said, {time: {UNRECORDED: 0} for time in samples})
    return Bucket(samples, said, dict(stored["files"]))


class StoredMeter:
    """One site's meter as an inbox sees it.

    It remembers each reading for as long as scores follow corrections. Of older steps it keeps the
    means and the revision, so that a repeat is still known as one.
    """

    def __init__(
        self, config: Config, of: str, context: Context, refuse: Callable[[Message, str], None]
    ) -> None:
        self._of, self._context, self._keep = of, context, config.verification.corrections
        self._refuse = refuse
        self._prefix = f"bucket/{len(of)}/{of}/"
        self._limit_prefix = f"limits/{len(of)}/{of}/"
        self._old_prefix = f"old/{len(of)}/{of}/"
        # By day and end: power, revision, whether a file gave it, and other measured values.
        self._old: dict[int, dict[str, list[Any]]] = {}
        self._stored = context.get(f"meter/{of}")
        state = _STATE.validate_json(self._stored or b"{}")
        self.limits = AvailabilitySchedule(self._load_limits)
        self._newest_before = state.newest
        self._meter = Meter(
            config.sites[of], config.ingestion.min_coverage, state, self._load, self.limits
        )
        self._forgotten: set[int] = set()  # steps that were asked for, and have no bucket any more

    def _load(self, end: int) -> Bucket | None:
        if end > self._newest_before + self._meter.site.step:
            return None
        if (stored := self._context.get_json(self._prefix + stamp(end))) is not None:
            return _bucket(stored)
        if end < self._newest_before - self._keep:
            self._forgotten.add(end)
        return None

    def _old_day(self, end: int) -> dict[str, list[Any]]:
        if (day := end - end % DAY) not in self._old:
            self._old[day] = self._context.get_json(self._old_prefix + stamp(day), {})
        return self._old[day]

    def _load_limits(self, day: int) -> list[Limit]:
        return _LIMITS.validate_json(self._context.get(self._limit_prefix + stamp(day)) or b"[]")

    def saw_run(self, run: RawRun) -> None:
        self._meter.inspector.saw_run(run)

    def take_limit(self, entry: RawAvailability, now: int) -> tuple[int, list[Step]] | None:
        try:
            return self._meter.add_limit(entry.limit(), now)
        except InputError as error:
            self._refuse(entry, str(error))
            return None

    def take(
        self, samples: list[Sample], now: int, history: bool, file: FileMark | None = None
    ) -> list[Step]:
        for sample in samples:
            try:
                self._meter.add(sample, file)
            except InputError as error:
                self._refuse(sample.raw(self._of), str(error))
        steps = []
        for step in self._meter.settle(now):
            try:
                news = self._as_old(step, history) if step.end in self._forgotten else step
            except InputError as error:
                news = None
                for time, entry in self._meter.buckets[step.end].samples.items():
                    self._refuse(
                        Sample(time, entry[0], entry[1], now, entry[2]).raw(self._of), str(error)
                    )
            if news:
                steps.append(news)
            else:
                del self._meter.buckets[step.end]
                self._meter.changed.discard(step.end)
        return steps

    def _as_old(self, step: Step, history: bool) -> Step | None:
        """A step whose single readings are forgotten; None if it is no news."""
        known, bucket = self._old_day(step.end).get(str(step.end)), self._meter.buckets[step.end]
        if step.flags & Flag.INCOMPLETE and (known or not history):
            # A part must not replace the whole.
            raise InputError(
                "too old to correct alone; send all the readings of its step in one message"
            )
        if known is None:
            return step
        power, revision, by_file, measured = known
        old, new = {"power": power, **measured}, {"power": step.power, **step.measured}
        new = {name: value for name, value in new.items() if value is not None}
        if by_file and bucket.files and bucket.said and new.items() - old.items():
            bucket.said.revision = revision + 1
            return step._replace(revision=revision + 1)
        if step.revision != revision:
            return step if step.revision > revision else None
        if differing := [name for name in new if old.get(name) not in (None, new[name])]:
            name = differing[0]
            raise InputError(
                f"{name} of the step that ends {iso(step.end)} is already {old[name]:g} at revision "
                f"{revision}; send a higher revision to correct it"
            )
        if not new.items() - old.items():
            return None
        if any(value is not None and name not in new for name, value in old.items()):
            raise InputError("too old to add to; send it with all that its step has already")
        return step

    def withdraw_after(self, time: int, reason: str) -> None:
        """Refuse and forget the readings that end after a time."""
        state, start = self._meter.state, stamp(ceil_to(time + 1, self._meter.site.step))
        for name, value in self._context.scan(self._prefix, start):
            for end, (power, revision, measured) in _bucket(orjson.loads(value)).samples.items():
                self._refuse(Sample(end, power, revision, end, measured).raw(self._of), reason)
            self._context.delete(self._prefix + name)
        state.newest = self._newest_before = min(state.newest, time)
        state.open = [end for end in state.open if end <= time]

    def _retire(self, end: int, bucket: Bucket) -> None:
        if bucket.said and end > self._meter.state.newest - OLD_KEPT:
            self._old_day(end)[str(end)] = [
                bucket.said.power,
                bucket.said.revision,
                bucket.by_file(),
                bucket.said.measured,
            ]

    def save(self) -> None:
        meter, oldest = self._meter, self._meter.state.newest - self._keep
        if meter.state.newest // DAY > self._newest_before // DAY:
            until = stamp(min([oldest, *meter.state.open]))
            for name, value in self._context.scan(self._prefix, stop=until):
                self._retire(int(name), _bucket(orjson.loads(value)))
            self._context.delete_range(self._prefix, until)
            self._context.delete_range(self._limit_prefix, stamp(oldest - MAX_SPAN))
            self._context.delete_range(self._old_prefix, stamp(meter.state.newest - OLD_KEPT - DAY))
        for day in self.limits.changed:
            entries = list(self.limits.days[day].values())
            self._context.put(self._limit_prefix + stamp(day), _LIMITS.dump_json(entries))
        for end in meter.changed:
            bucket = meter.buckets[end]
            if end >= oldest or end in meter.state.open:
                samples = [[time, *entry] for time, entry in bucket.samples.items()]
                files = list(bucket.files.items())
                stored = {"samples": samples, "said": bucket.said, "files": files}
                self._context.put_json(self._prefix + stamp(end), stored)
            else:
                self._retire(end, bucket)
                if end >= self._newest_before - self._keep - DAY:
                    self._context.delete(self._prefix + stamp(end))
        for day, steps in self._old.items():
            if steps:
                self._context.put_json(self._old_prefix + stamp(day), steps)
        if (state := _STATE.dump_json(meter.state)) != self._stored:
            self._context.put(f"meter/{self._of}", state)
