"""A meter whose steps and availability schedule are kept in state rows between messages."""

from collections.abc import Callable
from typing import Any

from pydantic import TypeAdapter

from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.core.times import DAY
from sunvane.ingest.meter import Meter, MeterState, refuse_contradiction
from sunvane.ingest.step import Step
from sunvane.ingest.step_rows import StepRows
from sunvane.messages import Limit, Message
from sunvane.messages.deliveries import FileMark, Sample
from sunvane.messages.state import State, stamp
from sunvane.models.availability import MAX_SPAN, AvailabilitySchedule

_STATE, _LIMITS = TypeAdapter(MeterState), TypeAdapter(list[Limit])
SUMMARIES_KEPT = 400 * DAY


class StoredMeter(Meter):
    """It keeps every sample for as long as scores follow corrections.

    Of older steps it keeps a summary (the means and the revision), to recognise a repeat.
    """

    def __init__(
        self, config: Config, of: str, rows: State, refuse: Callable[[Message, str], None]
    ) -> None:
        self._rows, self._refuse = rows, refuse
        self._samples_kept = config.verification.corrections
        self._step_rows = StepRows(rows, of, config.sites[of].step)
        self._limit_rows, self._summary_rows = (
            f"{kind}/{len(of)}/{of}/" for kind in ("limits", "old")
        )
        self._saved_state = rows.get(f"meter/{of}")
        state = _STATE.validate_json(self._saved_state or b"{}")
        limits = AvailabilitySchedule(self._load_limits)
        super().__init__(
            config.sites[of], config.ingestion.min_coverage, state, self._load_step, limits
        )
        self._saved_newest = state.newest
        self._summarised: set[int] = set()  # steps that were asked for, and have no samples left
        # By day and end: power, revision, whether it came from files, and other measured values.
        self._summaries: dict[int, dict[str, list[Any]]] = {}

    def _load_step(self, end: int) -> Step | None:
        if end > self._saved_newest + self.site.step:
            return None
        if step := self._step_rows.get(end):
            return step
        if end < self._saved_newest - self._samples_kept:
            self._summarised.add(end)
        return None

    def _load_limits(self, day: int) -> list[Limit]:
        return _LIMITS.validate_json(self._rows.get(self._limit_rows + stamp(day)) or b"[]")

    def _summaries_of_day(self, end: int) -> dict[str, list[Any]]:
        if (day := end - end % DAY) not in self._summaries:
            self._summaries[day] = self._rows.get_json(self._summary_rows + stamp(day), {})
        return self._summaries[day]

    def take(
        self, samples: list[Sample], now: int, history: bool, file: FileMark | None
    ) -> list[Step]:
        """Add samples, refuse those that contradict earlier ones, and return the steps that changed."""
        for sample in samples:
            try:
                self.add(sample, file)
            except InputError as error:
                self._refuse(sample.raw(self.site.id), str(error))
        changed = []
        for step in self.publish(now):
            try:
                if step.end not in self._summarised or self._replaces_summary(step, history):
                    changed.append(step)
                    continue
            except InputError as error:
                self._refuse_samples(step, str(error))
            del self.steps[step.end]
            self.unsaved.discard(step.end)
        return changed

    def _refuse_samples(self, step: Step, reason: str) -> None:
        for time, (power, revision, measured) in step.samples.items():
            self._refuse(Sample(time, power, revision, time, measured).raw(self.site.id), reason)

    def _replaces_summary(self, step: Step, history: bool) -> bool:
        """False for a repeat or an older revision. Raises InputError for what cannot be taken."""
        summary = self._summaries_of_day(step.end).get(str(step.end))
        if step.incomplete and (summary or not history):  # a part must not replace the whole
            raise InputError(
                "too old to correct alone; send all the readings of its step in one message"
            )
        if summary is None:
            return True
        power, revision, from_files, measured = summary
        old, new = {"power": power, **measured}, {"power": step.power, **step.measured}
        new = {name: value for name, value in new.items() if value is not None}
        differs = bool(new.items() - old.items())
        if from_files and step.files and differs:
            step.revision = revision + 1
        if step.revision != revision:
            return bool(step.revision > revision)
        refuse_contradiction(old, new, step.end, revision)
        if differs and any(value is not None and name not in new for name, value in old.items()):
            raise InputError("too old to add to; send it with all that its step has already")
        return differs

    def withdraw_after(self, time: int, reason: str) -> None:
        """Refuse and forget the readings that end after a time."""
        later = self._step_rows.between(time + 1, self._saved_newest + self.site.step)
        for step in later:
            self._refuse_samples(step, reason)
        self._step_rows.delete(step.end for step in later)
        self.state.newest = self._saved_newest = min(self.state.newest, time)
        self.state.open = [end for end in self.state.open if end <= time]

    def save(self) -> None:
        rows, state, expired = self._rows, self.state, list[Step]()
        oldest = state.newest - self._samples_kept
        if state.newest // DAY > self._saved_newest // DAY:
            expired = self._step_rows.between(0, min([oldest, *state.open]))
            rows.delete_range(self._limit_rows, stamp(oldest - MAX_SPAN))
            rows.delete_range(self._summary_rows, stamp(state.newest - SUMMARIES_KEPT - DAY))
        for day in self.limits.changed:
            entries = list(self.limits.days[day].values())
            rows.put(self._limit_rows + stamp(day), _LIMITS.dump_json(entries))
        too_old = {end for end in self.unsaved if end < oldest and end not in state.open}
        expired += (self.steps[end] for end in too_old)
        self._step_rows.delete({step.end for step in expired})
        self._step_rows.put(self.steps[end] for end in self.unsaved - too_old)
        expired = [s for s in expired if s.published and s.end > state.newest - SUMMARIES_KEPT]
        for step in expired:
            summary = [step.power, step.revision, step.from_files(), step.measured]
            self._summaries_of_day(step.end)[str(step.end)] = summary
        for day in {step.end - step.end % DAY for step in expired}:
            rows.put_json(self._summary_rows + stamp(day), self._summaries[day])
        if (encoded := _STATE.dump_json(state)) != self._saved_state:
            rows.put(f"meter/{self.site.id}", encoded)
