"""One site's readings: deduplicated, averaged from the meter's rate to the site's step, and flagged."""

import math
import statistics
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

from sunvane.core.errors import InputError
from sunvane.core.site import Site
from sunvane.core.times import MINUTE, ceil_to, iso
from sunvane.ingest.quality import QualityChecks, QualityState, StepReading
from sunvane.messages import Limit, Readings
from sunvane.messages.deliveries import FileMark, Sample
from sunvane.messages.flags import PARTS_MISSING
from sunvane.models.availability import AvailabilitySchedule

UNRECORDED = (
    ""  # stands for the file of a reading that was stored without a note of where it came from
)


class Step(NamedTuple):
    """A reading on the site's step, as known at one time."""

    end: int
    power: float | None
    revision: int
    flags: int
    measured: dict[str, float]
    share: float
    known_at: int


def _digest(power: float | None, measured: dict[str, float]) -> int:
    return zlib.crc32(repr((power, sorted(measured.items()))).encode())


@dataclass(slots=True)
class Bucket:
    """The readings that end within one step, and what was last said of that step."""

    samples: dict[int, list[Any]] = field(default_factory=dict)  # time to power, revision, measured
    said: StepReading | None = None
    # By time and file: a digest of what a watched file last said.
    files: dict[int, dict[str, int]] = field(default_factory=dict)

    def by_file(self) -> bool:
        """Whether a watched file gave all that stands."""
        return all(
            _digest(power, measured) in self.files.get(time, {}).values()
            for time, (power, _, measured) in self.samples.items()
        )


@dataclass
class MeterState:
    newest: int = 0
    cadence: int = 0  # seconds between readings, when last seen
    open: list[int] = field(default_factory=list)  # steps with news that is not yet passed on
    memory: QualityState = field(default_factory=QualityState)


class Meter:
    def __init__(
        self,
        site: Site,
        min_coverage: float,
        state: MeterState | None = None,
        load: Callable[[int], Bucket | None] = lambda end: None,
        limits: AvailabilitySchedule | None = None,
    ) -> None:
        self.site, self.state, self.limits = (
            site,
            state or MeterState(),
            limits or AvailabilitySchedule(),
        )
        self._min_coverage, self._load = min_coverage, load
        self.buckets: dict[int, Bucket] = {}
        self.changed: set[int] = set()
        self._before: dict[int, object] = {}  # what was said of each step that is being changed
        self.inspector = QualityChecks(
            site, self.state.memory, self.limits, self._said, self._touch
        )

    def _bucket(self, end: int) -> Bucket:
        if end not in self.buckets:
            self.buckets[end] = self._load(end) or Bucket()
        return self.buckets[end]

    def _said(self, end: int) -> StepReading | None:
        return (self.buckets.get(end) or self._bucket(end)).said

    def _gist(self, end: int) -> object:
        said = self._said(end)
        return said and (said.power, said.flags, said.measured, said.share)

    def _touch(self, end: int) -> None:
        self._before.setdefault(end, self._gist(end))
        self.changed.add(end)

    def _news(self, now: int) -> list[Step]:
        steps = [
            Step(end, said.power, said.revision, said.flags, said.measured, said.share, now)
            for end, before in sorted(self._before.items())
            if (said := self._said(end)) and self._gist(end) != before
        ]
        self._before.clear()
        return steps

    def add_limit(self, limit: Limit, now: int) -> tuple[int, list[Step]] | None:
        """Take an entry of the schedule. Returns where the change ends and the steps that it changes,
        or None if it is no news."""
        if (until := self.limits.add(limit)) is None:
            return None
        step = self.site.step
        ends = range(ceil_to(limit.start + 1, step), min(until, self.state.newest) + step, step)
        self.inspector.inspect([end for end in ends if self._said(end)], corrected=True)
        return until, self._news(now)

    def add(self, sample: Sample, file: FileMark | None = None) -> None:
        """Take a reading. A repeat or an older revision changes nothing; a contradiction is refused."""
        time, cadence = sample.time, self.site.reading_step
        if cadence and abs(time - round(time / cadence) * cadence) <= cadence / 10:
            time = round(time / cadence) * cadence  # a logger's clock is seldom exact
        end = ceil_to(time, self.site.step)
        samples = self._bucket(end).samples
        earlier = samples.get(time)
        if file and not sample.revision:
            if (revision := self._revision_of(sample, time, end, file)) is None:
                return
            sample = sample._replace(revision=revision)
        if earlier and sample.revision < earlier[1]:
            return
        if earlier and sample.revision == earlier[1]:
            sample = _merged(time, sample, *earlier)
            if (sample.power, sample.measured) == (earlier[0], earlier[2]):
                return
        samples[time] = [sample.power, sample.revision, sample.measured]
        self.changed.add(end)
        self.state.newest = max(self.state.newest, time)
        if end not in self.state.open[-1:]:
            self.state.open.append(end)

    def _revision_of(self, sample: Sample, time: int, end: int, file: FileMark) -> int | None:
        """A file's row corrects a reading only where the file itself has changed; None where it has not."""
        bucket, digest = self._bucket(end), _digest(sample.power, sample.measured)
        earlier = bucket.samples.get(time)
        said, name = bucket.files.setdefault(time, {}), f"{zlib.crc32(file.name.encode()):x}"
        if (before := said.get(name)) == digest:
            return None
        said[name] = digest
        self.changed.add(end)
        if earlier is None or _digest(earlier[0], earlier[2]) == digest:
            return None if earlier else 0
        if before is not None:
            return int(earlier[1]) + 1
        # Where nothing was recorded, each read of a file counted as a revision.
        return file.reads if UNRECORDED in said else 0

    def settle(self, now: int) -> list[Step]:
        """The steps that have ended and changed since they were last passed on."""
        latest, fresh, corrected = max(now, self.state.newest), [], False
        ended, self.state.open = sorted(set(self.state.open)), []
        for end in ended:
            bucket = self._bucket(end)
            found = self._average(end, bucket)
            # Readings still to come in time may complete the step, so it gets until the next one.
            if end > latest or (
                found.incomplete
                and end >= self.state.newest
                and end not in bucket.samples
                and bucket.said is None
            ):
                self.state.open.append(end)
            elif bucket.said or found.power is not None or found.revision:
                self._touch(end)
                if bucket.said:
                    found.verdicts, found.share, corrected = (
                        bucket.said.verdicts,
                        bucket.said.share,
                        True,
                    )
                bucket.said = found
                fresh.append(end)
        if fresh:
            self.inspector.inspect(fresh, corrected)
        return self._news(now)

    def _average(self, end: int, bucket: Bucket) -> StepReading:
        entries = bucket.samples.values()
        powers = [power for power, _, _ in entries if power is not None]
        coverage = len(powers) * self._cadence(end, bucket) / self.site.step
        names = sorted({name for _, _, measured in entries for name in measured})
        return StepReading(
            statistics.fmean(powers) if powers else None,
            max(revision for _, revision, _ in entries),
            bool(powers) and coverage < self._min_coverage - 1e-9,
            {
                name: statistics.fmean([m[name] for _, _, m in entries if name in m])
                for name in names
            },
        )

    def _cadence(self, end: int, bucket: Bucket) -> int:
        """Seconds that one reading stands for, from the stamps in this step and the one before."""
        step = self.site.step
        if self.site.reading_step:
            return self.site.reading_step
        times = sorted([*self._bucket(end - step).samples, *bucket.samples])
        if times == [end]:
            return self.state.cadence or step
        if all(time % MINUTE == 0 for time in times):
            cadence = math.gcd(step, *times)
        else:
            cadence = statistics.median_low([b - a for a, b in pairwise(times)] or [step])
            if cadence > step / 10:
                return 0  # too few to tell where each belongs; `reading_step` settles it
        if end >= self.state.newest - step:
            self.state.cadence = cadence
        return cadence


def _merged(
    time: int, sample: Sample, power: float | None, revision: int, measured: dict[str, float]
) -> Sample:
    """Two readings at one revision may add to each other, but not differ."""
    lacking = [own.get(PARTS_MISSING, 0) for own in (measured, sample.measured)]
    if lacking[0] != lacking[1]:  # the sum of more turbines stands
        return (
            sample if lacking[1] < lacking[0] else sample._replace(power=power, measured=measured)
        )
    old, new = {"power": power, **measured}, {"power": sample.power, **sample.measured}
    for name, value in old.items():
        if None not in (value, new.get(name)) and value != new[name]:
            what = "the reading" if name == "power" else f"{name} of the reading"
            raise InputError(
                f"{what} that ends {iso(time)} is already {value:g} at revision {revision}; "
                "send a higher revision to correct it"
            )
    return sample._replace(
        power=sample.power if power is None else power, measured=measured | sample.measured
    )


def readings_message(inbox: str, of: str, steps: list[Step], now: int) -> Readings:
    names = sorted({name for step in steps for name in step.measured})
    known = [step.known_at for step in steps]
    return Readings.model_construct(
        site=inbox,
        of=of,
        available_at=now,
        interval_end=[step.end for step in steps],
        power=[step.power for step in steps],
        revision=[step.revision for step in steps],
        flags=[step.flags for step in steps],
        measured={name: [step.measured.get(name) for step in steps] for name in names},
        available_share=[s.share for s in steps] if any(s.share < 1 for s in steps) else None,
        known_at=None if set(known) == {now} else known,
    )
