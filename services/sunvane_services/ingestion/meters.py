"""The meters of one inbox, kept in its state between messages."""

from dataclasses import asdict

from sunvane.config import Config
from sunvane.errors import InputError
from sunvane.intake.checks import Sample
from sunvane.intake.meter import Bucket, Meter, MeterState, Step
from sunvane.messages import RawReading
from sunvane.quality.flags import Flag
from sunvane.streams.service import Context, stamp
from sunvane.times import DAY


class StoredMeter:
    """One site's meter as an inbox sees it. It remembers readings for as long as they can be corrected."""

    def __init__(self, config: Config, of: str, context: Context) -> None:
        self._of, self._context, self._keep = of, context, config.verification.corrections
        self._prefix = f"bucket/{len(of)}/{of}/"
        state = MeterState(**context.get_json(f"meter/{of}", {}))
        self._newest_before = state.newest
        self._meter = Meter(config.sites[of], config.ingestion.min_coverage, state, self._load)

    def _load(self, end: int) -> Bucket | None:
        if end > self._newest_before + self._meter.site.step:
            return None
        stored = self._context.get_json(self._prefix + stamp(end))
        return stored and Bucket(
            {time: entry for time, *entry in stored["samples"]}, stored["sent"]
        )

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
            reading = RawReading(
                site=self._of,
                interval_end=sample.time,
                power=sample.power,
                revision=sample.revision,
                measured=sample.measured,
            )
            self._context.reject(reading.encode(), "ingestion", reason)

    def save(self) -> None:
        meter, oldest = self._meter, self._meter.state.newest - self._keep
        if meter.state.newest // DAY > self._newest_before // DAY:
            self._context.delete_range(self._prefix, stamp(min([oldest, *meter.state.open])))
        for end in meter.changed:
            if end >= oldest or end in meter.state.open:
                bucket = meter.buckets[end]
                samples = [[time, *entry] for time, entry in bucket.samples.items()]
                self._context.put_json(
                    self._prefix + stamp(end), {"samples": samples, "sent": bucket.sent}
                )
        self._context.put_json(f"meter/{self._of}", asdict(meter.state))
