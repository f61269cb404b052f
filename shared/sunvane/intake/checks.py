"""Checks rows of readings and weather. A bad row is refused whole, and the rest go on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, NamedTuple

import numpy as np
import orjson

from sunvane.archive import READING_COLUMNS, RUN_COLUMNS
from sunvane.arrays import floats, ints, nullable
from sunvane.config import Config, require_known
from sunvane.errors import InputError, shown
from sunvane.messages import RawRun
from sunvane.readers.cells import NotNumberError, number
from sunvane.readers.table import MAX_UNPACKED_BYTES, Row, Table, read_table
from sunvane.site import Site
from sunvane.times import DAY, HOUR, NoZoneError, iso, parse_time
from sunvane.weather.catalogue import describe, informative
from sunvane.weather.resample import to_site_step

Clock = Literal["wall", "data"]
Stream = Literal["readings", "nwp"]

MAX_VARIABLES = 40
MAX_RUN_STEPS = 5000
MAX_NAME = 64
LONGEST_LEAD = 120 * HOUR  # 72 h from a run that is two days old
NEEDED = {
    "readings": ("site", "interval_end", "power"),
    "nwp": ("site", "issue_time", "valid_time"),
}
_NOT_MEASURED = {*READING_COLUMNS, "version", "measured", "unit"}
_NOT_VARIABLES = {*RUN_COLUMNS, "version", "revision", "variables", "lead"}


class Sample(NamedTuple):
    """A checked reading, at the meter's own rate."""

    time: int
    power: float | None
    revision: int
    available_at: int
    measured: dict[str, float]


class Refusal(NamedTuple):
    origin: str
    reason: str
    payload: bytes
    site: str | None


@dataclass
class _Draft:
    """The rows of one run, as they are found."""

    origin: str
    steps: dict[int, dict[str, float | None]] = field(default_factory=dict)
    originals: list[object] = field(default_factory=list)
    available_at: int = 0


def _payload(original: object) -> bytes:
    if isinstance(original, bytes):
        return original
    if isinstance(original, str):
        return original.encode()
    try:
        return orjson.dumps(original, default=str)
    except orjson.JSONEncodeError:  # nested too deeply to write again
        return repr(original).encode()


class Checker:
    """Collects what is sound from one or more tables. `now` is the wall clock, if there is one."""

    def __init__(self, config: Config, now: float | None = None, clock: Clock = "data") -> None:
        self._config, self._clock = config, clock
        self._latest = np.inf if now is None else now + (366 * DAY if clock == "data" else 0)
        self._drafts: dict[tuple[str, str, int, int], _Draft] = {}
        self.samples: dict[str, list[Sample]] = {}
        self.runs: list[RawRun] = []  # on the site's step; one without steps came empty
        self.refused: list[Refusal] = []
        self.accepted = 0

    def read(
        self, stream: Stream, data: bytes, origin: str, limit: int = MAX_UNPACKED_BYTES
    ) -> None:
        """Take a file or message, refusing it whole if it is no table at all."""
        try:
            table = read_table(data, NEEDED[stream], limit)
        except InputError as error:
            self.refused.append(Refusal(origin, str(error), data, None))
        else:
            self.take(stream, table, origin)

    def take(self, stream: Stream, table: Table, origin: str) -> None:
        for place, row, original in table.rows:
            try:
                if isinstance(row, str):
                    raise InputError(row)
                if row.get("version", 1) not in (1, "1"):
                    raise InputError(
                        f"version {shown(row['version'])} is unknown; this Sunvane reads 1"
                    )
                site = self._site(row)
                if stream == "readings":
                    self.samples.setdefault(site.id, []).append(
                        self._sample(site, row, table.decimal)
                    )
                    self.accepted += 1
                else:
                    self._weather(site, row, table.decimal, f"{origin}, {place}", original)
            except InputError as error:
                named = row.get("site") if isinstance(row, dict) else None
                known = named if isinstance(named, str) and named in self._config.sites else None
                self.refused.append(
                    Refusal(f"{origin}, {place}", str(error), _payload(original), known)
                )
        self._finish_runs()

    def _site(self, row: Row) -> Site:
        name = _text(row, "site")
        if name not in self._config.sites:
            raise InputError(f"unknown site {shown(name)}; no [[site]] has that id")
        return self._config.sites[name]

    def _sample(self, site: Site, row: Row, decimal: str | None) -> Sample:
        setting = "timezone on the site"
        end = _time(row, "interval_end", site.timezone, setting)
        if end > self._latest + min(site.step, 300):
            raise InputError(
                f"interval_end {iso(end)} is in the future; check the meter's clock and zone"
            )
        if "power" not in row:
            raise InputError("power is missing")
        if row.get("unit") not in (None, "", site.unit):
            raise InputError(f"unit is {shown(row['unit'])}, but the site's unit is {site.unit}")
        power = _field("power", row["power"], lambda cell: number(cell, decimal))
        if power is not None and abs(power) > 1e15:
            raise InputError(f"power: {power:g} is beyond the limit of 1e15")
        extra = {name: cell for name, cell in row.items() if name not in _NOT_MEASURED}
        measured = (
            _variables({**extra, **_object(row, "measured")}, decimal, _NOT_MEASURED, False)
            if extra or "measured" in row
            else {}
        )
        available = self._available(row, end, end, site.timezone, setting)
        present = {name: value for name, value in measured.items() if value is not None}
        return Sample(end, power, _revision(row), available, present)

    def _available(
        self, row: Row, default: int, earliest: int, zone: str | None, setting: str
    ) -> int:
        if row.get("available_at") in (None, ""):
            return default
        available = _time(row, "available_at", zone, setting)
        if available < earliest:
            raise InputError(
                f"available_at {iso(available)} is before the data existed, at {iso(earliest)}"
            )
        if self._clock == "data" and available > self._latest:
            raise InputError(f"available_at {iso(available)} is in the future")
        return available

    def _weather(
        self, site: Site, row: Row, decimal: str | None, origin: str, original: object
    ) -> None:
        sources = self._config.sources_of(site)
        name = sources[0] if len(sources) == 1 and not row.get("source") else _text(row, "source")
        if name not in sources:
            require_known("weather source (an [nwp.NAME] table)", name, dict.fromkeys(sources))
        source, setting = self._config.nwp[name], f"timezone under [nwp.{name}]"
        issue = _time(row, "issue_time", source.timezone, setting)
        if issue > self._latest + HOUR:
            raise InputError(f"issue_time {iso(issue)} is in the future")
        steps: dict[int, dict[str, float | None]] = {}
        key = (site.id, name, issue, _revision(row))
        earlier = self._drafts[key].steps if key in self._drafts else {}
        for step in _steps(row):
            valid = _time(step, "valid_time", source.timezone, setting)
            if valid < issue - DAY:
                raise InputError(f"valid_time {iso(valid)} is long before issue_time {iso(issue)}")
            values = _variables(step, decimal, _NOT_VARIABLES, True)
            if steps.setdefault(valid, values) != values or earlier.get(valid, values) != values:
                raise InputError(
                    f"valid_time {iso(valid)} appears twice in this run, with different values"
                )
        available = self._available(row, issue + source.delay, issue, source.timezone, setting)
        draft = self._drafts.setdefault(key, _Draft(origin))
        draft.steps.update(steps)
        draft.originals.append(original)
        draft.available_at = max(draft.available_at, available)

    def _finish_runs(self) -> None:
        for (name, source, issue, revision), draft in self._drafts.items():
            site = self._config.sites[name]
            times = sorted(time for time in draft.steps if time <= issue + LONGEST_LEAD + 12 * HOUR)
            names = sorted(
                {v for time in times for v, value in draft.steps[time].items() if value is not None}
            )
            valid, reason = ints(times), None
            values = {v: floats([draft.steps[time].get(v) for time in times]) for v in names}
            if len(names) > MAX_VARIABLES:
                reason = f"the run has more than the limit of {MAX_VARIABLES} variables"
            elif names:
                valid, values = to_site_step(site, issue, valid, values)
            keep = (valid > issue - site.step) & (valid <= issue + LONGEST_LEAD)
            if reason or not values or not informative(site.kind, values)[keep].any():
                wanted = "ghi" if site.kind == "solar" else "wind"
                reason = (
                    reason or f"the {iso(issue)} run of {source} is empty: no step has {wanted}"
                )
                whole = draft.originals[0] if len(draft.originals) == 1 else draft.originals
                self.refused.append(Refusal(draft.origin, reason, _payload(whole), name))
                keep, values = np.zeros(len(valid), dtype=bool), {}
            else:
                self.accepted += len(draft.originals)
            self.runs.append(
                RawRun(
                    site=name,
                    source=source,
                    issue_time=issue,
                    valid_time=valid[keep].tolist(),
                    variables={
                        v: nullable(column[keep])
                        for v, column in values.items()
                        if np.isfinite(column[keep]).any()
                    },
                    revision=revision,
                    available_at=draft.available_at,
                )
            )
        self._drafts.clear()


def _steps(row: Row) -> list[Row]:
    """A whole run in one object, as rows. A row stays as it is."""
    times = row.get("valid_time")
    if not isinstance(times, list):
        return [row]
    if len(times) > MAX_RUN_STEPS:
        raise InputError(f"valid_time has more than the limit of {MAX_RUN_STEPS} steps")
    beside = {
        name: cells
        for name, cells in row.items()
        if isinstance(cells, list) and name != "valid_time"
    }
    columns = {**beside, **_object(row, "variables")}
    for name, cells in columns.items():
        if not isinstance(cells, list) or len(cells) != len(times):
            raise InputError(
                f"{shown(name)} needs a list of {len(times)} values, one for each valid_time"
            )
    return [
        {**{name: cells[i] for name, cells in columns.items()}, "valid_time": time}
        for i, time in enumerate(times)
    ]


def _variables(
    row: Row, decimal: str | None, skip: set[str], check_range: bool
) -> dict[str, float | None]:
    """The numeric cells. Text in a column that Sunvane does not know is passed over."""
    values: dict[str, float | None] = {}
    for name, cell in row.items():
        if name in skip:
            continue
        variable = describe(name)
        try:
            value = number(cell, decimal)
        except InputError as error:
            if variable is None and isinstance(error, NotNumberError):
                continue
            raise InputError(f"{name[:MAX_NAME]}: {error}") from None
        if (
            len(name) > MAX_NAME
            or not name.isprintable()
            or (value is not None and abs(value) > 1e15)
        ):
            raise InputError(
                f"{shown(name)}: limits are {MAX_NAME} printable characters and values of 1e15"
            )
        if (
            check_range
            and variable
            and value is not None
            and not variable.low <= value <= variable.high
        ):
            raise InputError(
                f"{name} is {value:g}, outside {variable.low:g} to {variable.high:g}; its unit is {variable.unit}"
            )
        values[name] = value
    if len(values) > MAX_VARIABLES:
        raise InputError(f"more than the limit of {MAX_VARIABLES} variables")
    return values


def _field(name: str, cell: object, parse: Callable[[object], float | None]) -> float | None:
    try:
        return parse(cell)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _object(row: Row, name: str) -> Row:
    found = row.get(name) or {}
    if not isinstance(found, dict):
        raise InputError(f"{name}: {shown(found)} is not an object")
    return found


def _text(row: Row, name: str) -> str:
    cell = row.get(name)
    if not isinstance(cell, str | int) or cell == "":
        raise InputError(
            f"{name} is missing" if cell in (None, "") else f"{name}: {shown(cell)} is not text"
        )
    return str(cell).strip()


def _time(row: Row, name: str, zone: str | None, setting: str) -> int:
    cell = row.get(name)
    if cell in (None, ""):
        raise InputError(f"{name} is missing")
    if not isinstance(cell, datetime) and not (isinstance(cell, str) and len(cell) < 64):
        raise InputError(f"{name}: {shown(cell)} is not a time like 2025-01-31T14:00:00Z")
    try:
        return parse_time(cell, zone)
    except NoZoneError as error:
        raise InputError(f"{name}: {error}; add Z or an offset, or set {setting}") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _revision(row: Row) -> int:
    value = _field("revision", row.get("revision"), number) or 0.0
    if not (value.is_integer() and 0 <= value <= 2**53):
        raise InputError(f"revision: {value:g} is not a whole number from 0 to 2^53")
    return int(value)
