"""The meters of one inbox, kept in its state between messages."""

from pydantic import TypeAdapter

from sunvane.config import Config
from sunvane.errors import InputError
from sunvane.intake.checks import Sample
from sunvane.intake.meter import Bucket, Meter, MeterState, Step
from sunvane.messages import Limit, RawAvailability, RawRun
from sunvane.quality.flags import Flag
from sunvane.quality.inspector import Reading
from sunvane.quality.limits import MAX_SPAN, Limits
from sunvane.streams.service import Context, stamp
from sunvane.times import DAY

_STATE, _LIMITS = TypeAdapter(MeterState), TypeAdapter(list[Limit])


class StoredMeter:
    """One site's meter as an inbox sees it. It remembers readings for as long as they can be corrected."""

    def __init__(self, config: Config, of: str, context: Context) -> None:
        self._of, self._context, self._keep = of, context, config.verification.corrections
        self._prefix = f"bucket/{len(of)}/{of}/"
        self._limit_prefix = f"limits/{len(of)}/{of}/"
        self._stored = context.get(f"meter/{of}")
        state = _STATE.validate_json(self._stored or b"{}")
        self.limits = Limits(self._load_limits)
        self._newest_before = state.newest
        self._meter = Meter(
            config.sites[of], config.ingestion.min_coverage, state, self._load, self.limits
        )

    def _load(self, end: int) -> Bucket | None:
        if end > self._newest_before + self._meter.site.step:
            return None
        stored = self._context.get_json(self._prefix + stamp(end))
        if stored is None:
            return None
        said = stored["said"] and Reading(**stored["said"])
        return Bucket({time: entry for time, *entry in stored["samples"]}, said)

    def _load_limits(self, day: int) -> list[Limit]:
        return _LIMITS.validate_json(self._context.get(self._limit_prefix + stamp(day)) or b"[]")

    def saw_run(self, run: RawRun) -> None:
        self._meter.inspector.saw_run(run)

    def take_limit(self, entry: RawAvailability, now: int) -> tuple[int, list[Step]] | None:
        try:
            return self._meter.add_limit(entry.limit(), now)
        except InputError as error:
            if self._of == self._context.key:
                self._context.reject(entry.encode(), "ingestion", str(error))
            return None

    def take(self, samples: list[Sample], now: int, history: bool) -> list[Step]:
        for sample in samples:
            try:
                self._meter.add(sample)
            except InputError as error:
                self._reject(sample, str(error))
        steps = self._meter.settle(now)
        for step in list(steps):
            # The rest of so old a step is forgotten, and a part must not replace the whole.
            if (
                not history
                and step.flags & Flag.INCOMPLETE
                and step.end < self._newest_before - self._keep
            ):
                steps.remove(step)
                for time, (power, revision, measured) in self._meter.buckets[
                    step.end
                ].samples.items():
                    reason = (
                        "too old to correct alone; send all the readings of its step in one message"
                    )
                    self._reject(Sample(time, power, revision, now, measured), reason)
        return steps

    def _reject(self, sample: Sample, reason: str) -> None:
        if self._of == self._context.key:  # a neighbour's own inbox reports its faults
            self._context.reject(sample.raw(self._of).encode(), "ingestion", reason)

    def save(self) -> None:
        meter, oldest = self._meter, self._meter.state.newest - self._keep
        if meter.state.newest // DAY > self._newest_before // DAY:
            self._context.delete_range(self._prefix, stamp(min([oldest, *meter.state.open])))
            self._context.delete_range(self._limit_prefix, stamp(oldest - MAX_SPAN))
        for day in self.limits.changed:
            entries = list(self.limits.days[day].values())
            self._context.put(self._limit_prefix + stamp(day), _LIMITS.dump_json(entries))
        for end in meter.changed:
            if end >= oldest or end in meter.state.open:
                bucket = meter.buckets[end]
                samples = [[time, *entry] for time, entry in bucket.samples.items()]
                self._context.put_json(
                    self._prefix + stamp(end), {"samples": samples, "said": bucket.said}
                )
        if (state := _STATE.dump_json(meter.state)) != self._stored:
            self._context.put(f"meter/{self._of}", state)
