"""Checks rows of readings, weather and availability. A bad row is refused, and the rest go on."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
import orjson

from sunvane.config import Config
from sunvane.config.tables import InputKind
from sunvane.core.arrays import Floats, Ints, floats, ints, nullable
from sunvane.core.errors import InputError, require_known, shown
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR, TwiceError, iso
from sunvane.ingest.columns import take_readings, take_weather, take_whole_runs
from sunvane.ingest.rows import (
    MAX_NAME,
    MAX_VALUE,
    MAX_VARIABLES,
    NOT_MEASURED,
    NOT_VARIABLES,
    RunKey,
    Values,
    WrongUnitError,
    check_unit,
    check_version,
    count_variables,
    number_in,
    object_in,
    revision_in,
    steps_in,
    text_in,
    unit_error,
    variables_in,
)
from sunvane.messages import RawAvailability, RawPrice, RawReading, RawRun, RawTrade, RejectedKind
from sunvane.messages.deliveries import Outage, Sample, run_key
from sunvane.models.availability import MAX_SPAN
from sunvane.readers.cells import AmbiguousNumberError, name_in
from sunvane.readers.content import MAX_MESSAGE_ROWS
from sunvane.readers.table import RepeatedHour, Row, Table, time_in
from sunvane.weather.catalogue import informative
from sunvane.weather.resample import (
    LONGEST_STEP,
    Track,
    step_lengths,
    to_site_step,
    with_irradiance,
)

Clock = Literal["wall", "data"]

LONGEST_LEAD = 120 * HOUR  # 72 h from a run that is two days old
CLOCK_SKEW = 300  # seconds that a meter's clock may be ahead
_PLAIN, _PLAIN_NEEDED = {*RawReading.model_fields}, {"site", "interval_end", "power"}
_ROW_BY_ROW = {"version", "unit", "measured", "variables"}  # columns that need a look at each row


class Refusal(NamedTuple):
    origin: str
    reason: str
    payload: bytes
    site: str | None
    kind: RejectedKind = "input"


@dataclass
class _Draft:
    """The rows of one run, while its table is being read."""

    origin: str
    steps: dict[int, Values] = field(default_factory=dict)
    originals: list[object] = field(default_factory=list)
    available_at: int = 0


def empty_run(site: str, source: str, issue_time: int, revision: int, available_at: int) -> RawRun:
    return RawRun(
        site=site,
        source=source,
        issue_time=issue_time,
        valid_time=[],
        variables={},
        revision=revision,
        available_at=available_at,
    )


def payload_of(original: object) -> bytes:
    if isinstance(original, Iterator):  # the rows of a run, which are only written out if needed
        original = rows[0] if len(rows := list(original)) == 1 else rows
    if isinstance(original, bytes):
        return original
    if isinstance(original, str):
        return original.encode()
    try:
        return orjson.dumps(original, default=str)
    except orjson.JSONEncodeError:  # nested too deeply to write again
        return repr(original).encode()


class Validator:
    """Collects the valid rows of one or more tables. `now` is the wall clock, if there is one."""

    def __init__(
        self,
        config: Config,
        now: float | None = None,
        clock: Clock = "data",
        max_refusals: float = np.inf,
    ) -> None:
        self.config, self._now, self.clock = config, now, clock
        self._max_refusals, self._rows_left = max_refusals, np.inf
        self.default_name: str | None = None
        self.default_zone: str | None = None
        self.default_revision = 0
        self.latest = np.inf if now is None else now + (366 * DAY if clock == "data" else 0)
        self._drafts: dict[RunKey, _Draft] = {}
        self.samples: dict[str, list[Sample]] = {}
        self.runs: list[RawRun] = []  # on the site's step; one without steps came empty
        self.limits: list[RawAvailability | Outage] = []
        self.prices: list[RawPrice] = []
        self.trades: list[RawTrade] = []
        self.notes: list[str] = []  # what readers detected and assumed
        self.refused: list[Refusal] = []
        self.accepted = 0
        self.run_rows: dict[str, int] = {}  # how many accepted rows each run had, by `run_key`

    def take(
        self,
        stream: InputKind,
        table: Table,
        origin: str,
        named: str | None = None,
        revision: int = 0,
        zone: str | None = None,
    ) -> None:
        """`named` (a site or source), `revision` and `zone` are the defaults for rows that give none."""
        self.default_name, self.default_revision, self.default_zone = named, revision, zone
        if (columns := table.by_column()) and not columns.cells.keys() & _ROW_BY_ROW:
            with suppress(
                InputError, TypeError
            ):  # row by row, each fault gets its place and reason
                if stream == "readings":
                    return take_readings(self, columns, table.decimal)
                if stream == "nwp":
                    return take_weather(self, columns, table.decimal, origin)
        if stream == "nwp" and not table.whole and "variables" in table.columns:
            table = replace(table, rows=iter(rows := list(table.rows)))
            with suppress(InputError, TypeError):
                return take_whole_runs(self, rows, origin)
        return self._take_rows(stream, table, origin)

    def _take_rows(self, stream: InputKind, table: Table, origin: str) -> None:
        repeated = RepeatedHour[tuple[str, Row, object]]()
        errors: dict[InputError, str] = {}  # with their places
        column, place = "valid_time" if stream == "nwp" else "interval_end", None

        def attempt(place: str, row: Row | str, original: object, may_hold: bool) -> None:
            try:
                self._row(stream, row, table.decimal, f"{origin}, {place}", original)
            except InputError as error:
                if isinstance(error, AmbiguousNumberError) and table.whole:
                    raise InputError(f"{place}: {error}") from None
                if may_hold and isinstance(error, TwiceError) and isinstance(row, dict):
                    series = tuple(str(row.get(name)) for name in ("site", "source", "issue_time"))
                    repeated.hold(series, error, (place, row, original))
                    return
                if isinstance(error, WrongUnitError):
                    errors[error.with_traceback(None)] = place
                self._refuse(f"{origin}, {place}", error, row, original)

        for place, row, original in table.rows:
            attempt(place, row, original, may_hold=True)
        if place is None:
            self.notes.append(f"{origin}: it has no rows")
        for (place, row, original), time in repeated.release(self._times_rise(stream)):
            attempt(place, {**row, column: time} if time else row, original, may_hold=False)
        steps = [step for draft in self._drafts.values() for step in draft.steps.values()]
        if table.whole and (wrong := unit_error(errors, steps)):
            raise InputError(f"{errors[wrong]}: {wrong}")
        self._finish_runs()

    def _times_rise(self, stream: InputKind) -> bool:
        """Whether the latest rows were in order of time, rather than newest first."""
        if stream == "nwp":
            times = [time for draft in self._drafts.values() for time in list(draft.steps)[-2:]]
        else:
            times = [sample.time for samples in self.samples.values() for sample in samples[-2:]]
        return times[-2:] == sorted(times[-2:])

    def take_plain_reading(self, message: bytes, now: float) -> bool:
        """The fast path for one valid reading in the form of `RawReading`. Returns whether it was one."""
        try:
            row = orjson.loads(message)
            if not (isinstance(row, dict) and _PLAIN_NEEDED <= row.keys() <= _PLAIN):
                return False
            if not str(row["interval_end"]).endswith(("Z", "+00:00")):
                return False
            self.latest = now
            self._row("readings", row, ".", "", message)
        except (orjson.JSONDecodeError, InputError):
            return False
        return True

    def _row(
        self, stream: InputKind, row: Row | str, decimal: str | None, origin: str, original: object
    ) -> None:
        if isinstance(row, str):
            raise InputError(row)
        check_version(row)
        site = self.site_in(row, self.default_name if stream == "readings" else None)
        if stream == "nwp":
            self._weather(site, row, decimal, origin, original)
            return
        if stream == "readings":
            self.samples.setdefault(site.id, []).append(self._sample(site, row, decimal))
        else:
            self.limits.append(self._limit(site, row, decimal))
        self.accepted += 1

    def _refuse(self, origin: str, error: InputError, row: Row | str, original: object) -> None:
        named = row.get("site") if isinstance(row, dict) else None
        known = self.config.ids.get(named) if isinstance(named, str) else None
        self.refuse(Refusal(origin, str(error), payload_of(original), known))

    def refuse(self, refusal: Refusal) -> None:
        self.refused.append(refusal)
        if len(self.refused) > self._max_refusals:
            first = self.refused[0]
            raise InputError(
                f"more than the limit of {self._max_refusals:,} of its rows are bad; "
                f"the first is {first.origin.rpartition(', ')[2]}: {first.reason}"
            )

    def absorb(self, other: "Validator") -> None:
        for site, samples in other.samples.items():
            self.samples.setdefault(site, []).extend(samples)
        self.runs += other.runs
        self.limits += other.limits
        self.prices += other.prices
        self.trades += other.trades
        self.refused += other.refused
        self.notes += other.notes
        self.accepted += other.accepted
        self.run_rows |= other.run_rows

    def blank(self, max_refusals: int) -> "Validator":
        """An empty validator with the same clock, for input that may yet be refused whole."""
        trial = Validator(self.config, self._now, self.clock, max_refusals)
        trial._rows_left = MAX_MESSAGE_ROWS
        return trial

    def count_rows(self, count: int, remark: str = "") -> None:
        """For a message's limit on rows, where a few bytes may stand for many of them."""
        self._rows_left -= count
        if self._rows_left < 0:
            raise InputError(
                f"more than the limit of {MAX_MESSAGE_ROWS:,} rows{remark}; send it in parts"
            )

    def check_not_future(self, site: Site, end: int) -> None:
        if end > self.latest + min(site.step, CLOCK_SKEW):
            raise InputError(
                f"interval_end {iso(end)} is in the future; check the meter's clock and zone"
            )

    def _limit(self, site: Site, row: Row, decimal: str | None) -> RawAvailability:
        setting = "timezone on the site"
        start, end = (time_in(row, name, site.timezone, setting) for name in ("start", "end"))
        if not 0 < end - start <= MAX_SPAN:
            raise InputError(f"end must follow start, by at most {MAX_SPAN // DAY} days")
        names = ("available_capacity", "set_point")
        if not row.keys() & names:
            raise InputError("available_capacity or set_point is needed")
        check_unit(row, site)
        values = [number_in(row, name, decimal) for name in names]
        for name, value in zip(names, values, strict=True):
            if value is not None and not 0 <= value <= 2 * site.capacity:
                raise InputError(
                    f"{name} is {value:g}, but the capacity is {site.capacity:g} {site.unit}"
                )
        return RawAvailability(
            site=site.id,
            start=start,
            end=end,
            available_capacity=values[0],
            set_point=values[1],
            id=str(row.get("id") or "")[:MAX_NAME],
            revision=revision_in(row, self.default_revision),
            available_at=self.available_at(row, start, 0, site.timezone, setting),
        )

    def site_in(self, row: Row, named: str | None) -> Site:
        if "site" not in row and (named or len(self.config.site) == 1):
            return self.config.sites[named or self.config.site[0].id]
        name = text_in(row, "site")
        if name not in self.config.ids and (name := name_in(name)) not in self.config.ids:
            raise InputError(f"unknown site {shown(name)}; no [[site]] has that id or alias")
        return self.config.sites[self.config.ids[name]]

    def _sample(self, site: Site, row: Row, decimal: str | None) -> Sample:
        setting = "timezone on the site"
        end = time_in(row, "interval_end", self.default_zone or site.timezone, setting)
        self.check_not_future(site, end)
        if "power" not in row:
            raise InputError("power is missing")
        check_unit(row, site)
        power = number_in(row, "power", decimal)
        if power is not None and abs(power) > MAX_VALUE:
            raise InputError(f"power: {power:g} is beyond the limit of 1e15")
        measured = {}
        if "measured" in row or not row.keys() <= NOT_MEASURED:
            extra = {name: cell for name, cell in row.items() if name not in NOT_MEASURED}
            cells = {**extra, **object_in(row, "measured")}
            values = variables_in(cells, decimal, NOT_MEASURED, check_range=False)
            measured = {name: value for name, value in values.items() if value is not None}
        available = self.available_at(row, end, end, site.timezone, setting)
        return Sample(end, power, revision_in(row, self.default_revision), available, measured)

    def available_at(
        self, row: Row, default: int, earliest: int, zone: str | None, setting: str
    ) -> int:
        if row.get("available_at") in (None, ""):
            return default
        available = time_in(row, "available_at", zone, setting)
        if available < earliest:
            raise InputError(
                f"available_at {iso(available)} is before the data existed, at {iso(earliest)}"
            )
        if self.clock == "data" and available > self.latest:
            raise InputError(f"available_at {iso(available)} is in the future")
        return available

    def _weather_time(self, row: Row, column: str, source: str) -> int:
        return time_in(
            row, column, self.config.nwp[source].timezone, f"timezone under [nwp.{source}]"
        )

    def run_of(self, site: Site, row: Row) -> tuple[RunKey, int]:
        """The run that a row of weather belongs to, and when the row became available."""
        sources = self.config.sources_of(site)
        usual = self.default_name or (sources[0] if len(sources) == 1 else None)
        name = usual if usual and not row.get("source") else text_in(row, "source")
        if name not in sources:
            require_known("weather source (an [nwp.NAME] table)", name, dict.fromkeys(sources))
        source, setting = self.config.nwp[name], f"timezone under [nwp.{name}]"
        issue = self._weather_time(row, "issue_time", name)
        if issue > self.latest + HOUR:
            raise InputError(f"issue_time {iso(issue)} is in the future")
        available = self.available_at(row, issue + source.delay, issue, source.timezone, setting)
        return (site.id, name, issue, revision_in(row, self.default_revision)), available

    def _weather(
        self, site: Site, row: Row, decimal: str | None, origin: str, original: object
    ) -> None:
        key, available = self.run_of(site, row)
        _, name, issue, _ = key
        earlier = self._drafts[key].steps if key in self._drafts else {}
        steps: dict[int, Values] = {}
        bad: dict[InputError, Row] = {}
        for step in steps_in(row):
            try:
                valid = self._weather_time(step, "valid_time", name)
                if valid < issue - DAY:
                    raise InputError(
                        f"valid_time {iso(valid)} is long before issue_time {iso(issue)}"
                    )
                values = variables_in(step, decimal, NOT_VARIABLES, check_range=True)
                if (
                    earlier.get(valid, values) != values
                    or steps.setdefault(valid, values) != values
                ):
                    raise InputError(
                        f"valid_time {iso(valid)} appears twice in this run, with different values"
                    )
            except InputError as error:
                bad[error] = step
        # Of a whole run in one object, the good steps go on.
        if bad and (wrong := unit_error(bad, list(steps.values())) if steps else next(iter(bad))):
            raise wrong
        for problem, step in bad.items():
            head = {"site": site.id, "source": name, "issue_time": iso(issue)}
            self.refuse(Refusal(origin, str(problem), payload_of(head | step), site.id))
        draft = self._drafts.setdefault(key, _Draft(origin))
        draft.steps.update(steps)
        draft.originals.append(original)
        draft.available_at = max(draft.available_at, available)

    def _finish_runs(self) -> None:
        for key, draft in self._drafts.items():
            valid = ints(sorted(draft.steps))
            rows = [draft.steps[time] for time in valid.tolist()]
            names = {name for row in rows for name in row}
            steps = {name: floats([row.get(name) for row in rows]) for name in names}
            texts, count = iter(draft.originals), len(draft.originals)
            self.finish_run(key, draft.available_at, valid, steps, draft.origin, texts, count)
        self._drafts.clear()

    def finish_run(
        self,
        key: RunKey,
        available_at: int,
        valid: Ints,
        steps: dict[str, Floats],
        origin: str,
        rows: Iterator[object],
        count: int,
    ) -> None:
        """Add the run that `count` rows of a table make up. `rows` are their original texts."""
        head = empty_run(*key, available_at)
        lengths = step_lengths(valid, self.config.sites[head.site].step)
        present = sorted(name for name, values in steps.items() if not np.isnan(values).all())
        if self.add_run(head, {n: Track(valid, lengths, steps[n]) for n in present}, origin, rows):
            self.accepted += count
            self.run_rows[run_key(head)] = count

    def add_run(
        self, head: RawRun, tracks: dict[str, Track], origin: str, original: object
    ) -> bool:
        """Put a run on its site's step. One that is refused is still noted, as an empty run."""
        site, issue, reason = self.config.sites[head.site], head.issue_time, None
        near = {
            name: track.until(issue + LONGEST_LEAD + LONGEST_STEP) for name, track in tracks.items()
        }
        valid, values = ints([]), dict[str, Floats]()
        if count_variables(tracks) > MAX_VARIABLES:
            reason = f"the run has more than the limit of {MAX_VARIABLES} variables"
        elif issue > self.latest + HOUR:
            raise InputError(f"issue_time {iso(issue)} is in the future")
        elif near := {name: track for name, track in near.items() if len(track.valid)}:
            valid, values = to_site_step(site, issue, near)
        keep = (valid > issue - site.step) & (valid <= issue + LONGEST_LEAD)
        values = with_irradiance(
            site, valid[keep], {v: column[keep] for v, column in values.items()}
        )
        if reason or not values or not informative(site.kind, values).any():
            wanted = "ghi or cloud_cover" if site.kind == "solar" else "wind"
            reason = (
                reason or f"the {iso(issue)} run of {head.source} is empty: no step has {wanted}"
            )
            self.refused.append(Refusal(origin, reason, payload_of(original), site.id, "empty-run"))
            self.runs.append(head)
            return False
        variables = {
            v: nullable(column) for v, column in values.items() if np.isfinite(column).any()
        }
        self.runs.append(
            head.model_copy(update={"valid_time": valid[keep].tolist(), "variables": variables})
        )
        return True
