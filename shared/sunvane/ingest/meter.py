"""One site's readings: deduplicated, averaged from the meter's rate to the site's step, and flagged."""

import math
import statistics
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from sunvane.core.errors import InputError
from sunvane.core.site import Site
from sunvane.core.times import MINUTE, ceil_to, iso
from sunvane.ingest.quality import QualityChecks, QualityState
from sunvane.ingest.step import UNKNOWN_FILE, Step, digest
from sunvane.messages import Limit
from sunvane.messages.deliveries import FileMark, Sample
from sunvane.messages.flags import PARTS_MISSING
from sunvane.models.availability import AvailabilitySchedule


@dataclass
class MeterState:
    newest: int = 0  # the time of the newest sample
    cadence: int = 0  # seconds between samples, when last seen
    open: list[int] = field(default_factory=list)  # steps with samples that are not yet published
    memory: QualityState = field(default_factory=QualityState)


class Meter:
    def __init__(
        self,
        site: Site,
        min_coverage: float,
        state: MeterState | None = None,
        load: Callable[[int], Step | None] = lambda end: None,
        limits: AvailabilitySchedule | None = None,
    ) -> None:
        """`load` gives a stored step by its end."""
        self.site, self.state = site, state or MeterState()
        self.limits = limits or AvailabilitySchedule()
        self._min_coverage, self._load = min_coverage, load
        self.steps: dict[int, Step] = {}
        self.unsaved: set[int] = set()
        self._before: dict[int, object] = {}  # the fingerprint of each step that is being changed
        self.checks = QualityChecks(
            site, self.state.memory, self.limits, self._published, self._before_change
        )

    def _step(self, end: int) -> Step:
        if (step := self.steps.get(end)) is None:
            step = self.steps[end] = self._load(end) or Step(end)
        return step

    def _published(self, end: int) -> Step | None:
        step = self.steps.get(end) or self._step(end)
        return step if step.published else None

    def _fingerprint(self, end: int) -> object:
        step = self._published(end)
        return step and (step.power, step.flags, step.measured, step.share)

    def _before_change(self, end: int) -> None:
        if end not in self._before:
            self._before[end] = self._fingerprint(end)
        self.unsaved.add(end)

    def _changed_steps(self) -> list[Step]:
        changed = [end for end, before in self._before.items() if self._fingerprint(end) != before]
        self._before.clear()
        return [self.steps[end] for end in sorted(changed)]

    def apply_limit(self, limit: Limit, until: int) -> list[Step]:
        """Check the steps that a change of `limits` covers again. Returns those that it changed."""
        step = self.site.step
        ends = range(ceil_to(limit.start + 1, step), min(until, self.state.newest) + step, step)
        self.checks.inspect([end for end in ends if self._published(end)], corrected=True)
        return self._changed_steps()

    def add(self, sample: Sample, file: FileMark | None = None) -> None:
        """A repeat or an older revision changes nothing. A contradiction raises InputError."""
        time, cadence = sample.time, self.site.reading_step
        if cadence and abs(time - round(time / cadence) * cadence) <= cadence / 10:
            time = round(time / cadence) * cadence  # a logger's clock is seldom exact
        step = self._step(ceil_to(time, self.site.step))
        earlier = step.samples.get(time)
        if file and not sample.revision:
            if (revision := self._file_revision(sample, time, step, file)) is None:
                return
            sample = sample._replace(revision=revision)
        if earlier and sample.revision < earlier[1]:
            return
        if earlier and sample.revision == earlier[1]:
            sample = _merged(time, sample, *earlier)
            if (sample.power, sample.measured) == (earlier[0], earlier[2]):
                return
        step.samples[time] = [sample.power, sample.revision, sample.measured]
        self.unsaved.add(step.end)
        self.state.newest = max(self.state.newest, time)
        if step.end not in self.state.open[-1:]:
            self.state.open.append(step.end)

    def _file_revision(self, sample: Sample, time: int, step: Step, file: FileMark) -> int | None:
        """A watched file corrects a reading only where its own row has changed. None if it has not."""
        row, earlier = digest(sample.power, sample.measured), step.samples.get(time)
        rows, name = step.files.setdefault(time, {}), f"{zlib.crc32(file.name.encode()):x}"
        if (previous_row := rows.get(name)) == row:
            return None
        rows[name] = row
        self.unsaved.add(step.end)
        if earlier is None or digest(earlier[0], earlier[2]) == row:
            return None if earlier else 0
        if previous_row is not None:
            return int(earlier[1]) + 1
        # Release 0.1 counted each read of a file as a revision.
        return file.reads if UNKNOWN_FILE in rows else 0

    def publish(self, now: int) -> list[Step]:
        """Average and check the steps that have ended. Returns every step that this changed."""
        latest, averaged, corrected = max(now, self.state.newest), [], False
        ends, self.state.open = sorted(set(self.state.open)), []
        for step in map(self._step, ends):
            sent, revisions, measured = zip(*step.samples.values(), strict=True)
            powers, revision = [power for power in sent if power is not None], max(revisions)
            coverage = len(powers) * self._cadence(step) / self.site.step
            incomplete = bool(powers) and coverage < self._min_coverage - 1e-9
            # Samples that are still to come may complete the newest step, so it waits for the next.
            waits = step.end >= self.state.newest and step.end not in step.samples
            if step.end > latest or (incomplete and waits and not step.published):
                self.state.open.append(step.end)
            elif step.published or powers or revision:
                self._before_change(step.end)
                corrected |= step.published
                step.published, step.revision, step.incomplete = True, revision, incomplete
                step.power = math.fsum(powers) / len(powers) if powers else None
                step.measured = _means(measured) if any(measured) else {}
                averaged.append(step.end)
        if averaged:
            self.checks.inspect(averaged, corrected)
        return self._changed_steps()

    def _cadence(self, step: Step) -> int:
        """Seconds that one sample stands for, from the stamps in this step and the one before."""
        length = self.site.step
        if self.site.reading_step:
            return self.site.reading_step
        times = sorted([*self._step(step.end - length).samples, *step.samples])
        if times == [step.end]:
            return self.state.cadence or length
        if (cadence := math.gcd(length, *times)) % MINUTE:
            cadence = statistics.median_low([b - a for a, b in pairwise(times)] or [length])
            if cadence > length / 10:
                return 0  # too few to tell where each belongs; `reading_step` settles it
        if step.end >= self.state.newest - length:
            self.state.cadence = cadence
        return cadence


def _means(measured: Sequence[Mapping[str, float]]) -> dict[str, float]:
    names = sorted({name for values in measured for name in values})
    return {name: statistics.fmean([m[name] for m in measured if name in m]) for name in names}


def refuse_contradiction(
    old: Mapping[str, float | None], new: Mapping[str, float | None], time: int, revision: int
) -> None:
    """Two readings at one revision may add values to each other, but not differ in any."""
    for name, value in old.items():
        if None not in (value, new.get(name)) and value != new[name]:
            what = "the reading" if name == "power" else f"{name} of the reading"
            raise InputError(
                f"{what} that ends {iso(time)} is already {value:g} at revision {revision}; "
                "send a higher revision to correct it"
            )


def _merged(
    time: int, sample: Sample, power: float | None, revision: int, measured: dict[str, float]
) -> Sample:
    missed_before, missed_now = (m.get(PARTS_MISSING, 0) for m in (measured, sample.measured))
    if missed_now < missed_before:  # the sum over more turbines wins
        return sample
    if missed_now > missed_before:
        return sample._replace(power=power, measured=measured)
    refuse_contradiction(
        {"power": power, **measured}, {"power": sample.power, **sample.measured}, time, revision
    )
    return sample._replace(
        power=sample.power if power is None else power, measured=measured | sample.measured
    )
