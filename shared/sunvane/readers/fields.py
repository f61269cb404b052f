"""Weather as files hold it, and its assembly into runs.

Readers give fields. A field may be one message of many, cover some of the places, overlap others
in time, or belong to one ensemble member.
"""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sunvane.core.arrays import Floats, Ints, floats, ints
from sunvane.core.errors import InputError
from sunvane.core.times import HOUR
from sunvane.readers.ensembles import MEAN, reduce_members
from sunvane.readers.settings import WeatherFormat, setting
from sunvane.weather.aliases import conversion
from sunvane.weather.catalogue import SUNLIGHT, describe
from sunvane.weather.grids import Stencil, stencil
from sunvane.weather.resample import Track, step_lengths

_RUNNING = SUNLIGHT | {"longwave_down", "cloud_cover"}
_PACKING_NOISE = 0.5  # W/m²
_BRIGHTEST = 1400  # W/m²
_LONGEST_SPREAD_WINDOW = 6 * HOUR  # after which the means of GEFS restart


class Place(NamedTuple):
    name: str
    latitude: float | None
    longitude: float | None


@dataclass(frozen=True)
class Request:
    """What a reader is asked for."""

    places: tuple[Place, ...]
    settings: WeatherFormat
    issue_time: int | None = None  # for files that do not state it
    limit: int = 2 << 30

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(place.name for place in self.places)

    @property
    def how(self) -> WeatherFormat:
        return self.settings

    def stencil(self, latitudes: Floats, longitudes: Floats) -> Stencil:
        """Interpolation weights for the places, on a grid whose nodes have these coordinates."""
        if lacking := [p.name for p in self.places if p.latitude is None or p.longitude is None]:
            whose = f"on the site {lacking[0]!r}" if lacking[0] else "(--lat and --lon)"
            raise InputError(f"a grid needs a place; set latitude and longitude {whose}")
        lat = floats([place.latitude for place in self.places])
        lon = floats([place.longitude for place in self.places])
        return stencil(
            latitudes, longitudes, lat, lon, self.settings.interpolation, self.settings.radius_km
        )


@dataclass(frozen=True)
class Field:
    """Means from `start` to `end`, or values at `end` where the two are equal. Sums become rates."""

    name: str
    issue: int
    places: tuple[str, ...]
    start: Ints
    end: Ints
    values: Floats  # time × place
    member: int = 0
    rotation: Floats | None = None  # of the grid's x axis from east, for a wind along the grid
    source: str | None = None
    available_at: int | None = None


@dataclass
class Extract:
    fields: list[Field] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)


@dataclass
class Assembled:
    source: str | None
    issue: int
    places: tuple[str, ...]
    available_at: int | None
    tracks: dict[str, Track] = dataclasses.field(default_factory=dict)
    clipped: dict[str, Track] = dataclasses.field(
        default_factory=dict
    )  # 1 where a negative mean became 0


def converted(name: str, unit: str | None, values: Floats, seconds: Ints) -> Floats:
    """Values in the catalogue's unit; a sum over `seconds` becomes a rate."""
    scale, offset, amount = conversion(name, unit)
    return np.asarray(
        (values * scale + offset) / (np.maximum(seconds, 1)[:, None] if amount else 1)
    )


def windows(
    name: str,
    unit: str | None,
    issue: int,
    end: Ints,
    values: Floats,
    settings: WeatherFormat,
    notes: list[str],
) -> Ints:
    """Where each value's interval starts, for a series that does not say."""
    variable, steps = describe(name), step_lengths(end, 3600)
    if settings.running_mean and name in _RUNNING:
        notes.append(f"{name} is a running mean")
        return np.asarray(end - np.maximum((end - issue - 1) % settings.running_mean + 1, steps))
    if not variable or not variable.over_interval:
        return end
    if conversion(name, unit).amount and unit and _only_rises(name, values):
        # A few hours of a morning rise either way, unless they show how the total began.
        late, short = end[0] - steps[0] > issue, end[-1] - end[0] < 12 * HOUR
        brightest = np.nanmax(converted(name, unit, values, steps))
        if name in SUNLIGHT and late and short and brightest < _BRIGHTEST:
            raise InputError(
                f"{name} may be accumulated since the issue time, or over each step; "
                f"{setting('running_mean')} to run or to the step"
            )
        notes.append(f"{name} only rises, so it is taken as accumulated since the issue time")
        return np.full(len(end), issue)
    return end - steps


def _only_rises(name: str, values: Floats) -> bool:
    """Sunlight in each step falls again by evening, so a series that never does is a total."""
    change, size = np.nan_to_num(np.diff(values, axis=0)), np.nanmax(values, initial=0)
    least = 3 if name == "precipitation" else 1
    return bool((change > -1e-3 * size).all() and (change > 0).any(axis=1).sum() >= least)


def _merged(fields: list[Field]) -> dict[tuple[int, int], Floats]:
    """Values by window. Fields for several areas fill each other's blanks."""
    by_window: dict[tuple[int, int], Floats] = {}
    for field in fields:
        for window, row in zip(
            zip(field.start.tolist(), field.end.tolist(), strict=True), field.values, strict=True
        ):
            earlier = by_window.get(window)
            by_window[window] = row if earlier is None else np.where(np.isnan(row), earlier, row)
    return {window: row for window, row in by_window.items() if not np.isnan(row).all()}


def _pieces(by_window: dict[tuple[int, int], Floats]) -> Track:
    """Means between consecutive window edges, from the integral at each edge. Short windows are trusted first."""
    integral: dict[int, Floats] = {}
    linked: dict[int, list[int]] = {}
    for (start, end), mean in sorted(
        by_window.items(), key=lambda item: (item[0][1] - item[0][0], item[0])
    ):
        for edge in (start, end):
            linked.setdefault(edge, [edge])
            integral.setdefault(edge, np.zeros(len(mean)))
        if (early := linked[start]) is not (late := linked[end]):
            shift = integral[start] + np.nan_to_num(mean) * (end - start) - integral[end]
            small, large, sign = (late, early, 1) if len(late) <= len(early) else (early, late, -1)
            for edge in small:
                integral[edge], linked[edge] = integral[edge] + sign * shift, large
            large += small
    holes: dict[int, Floats] = defaultdict(lambda: np.zeros(1))
    for (_, end), mean in by_window.items():
        holes[end] = holes[end] + mean * 0
    pieces = {}
    for edges in {id(edges): sorted(edges) for edges in linked.values()}.values():
        for a, b in pairwise(edges):
            derived = (integral[b] - integral[a]) / (b - a) + holes[a] + holes[b]
            pieces[b] = b - a, by_window.get((a, b), derived)
    ends = sorted(pieces)
    # A long window that overlaps shorter ones is kept only for the time after them.
    lengths = np.minimum(ints([pieces[end][0] for end in ends]), np.diff(ends, prepend=0))
    return Track(ints(ends), lengths, np.array([pieces[end][1] for end in ends]))


def _spreads(windows: dict[tuple[int, int], Floats]) -> Track | None:
    """Spreads cannot be subtracted, so that of a short window stands for the window's last step."""
    starts = {end: start for start, end in sorted(windows)}
    ends = ints(sorted(starts))
    widths = ends - ints([starts[end] for end in ends.tolist()])
    lengths = np.minimum(widths, np.diff(ends, prepend=0))
    values = np.array([windows[starts[end], end] for end in ends.tolist()])
    keep = widths <= np.maximum(lengths, _LONGEST_SPREAD_WINDOW)
    return Track(ends[keep], lengths[keep], values[keep]) if keep.any() else None


def _track(name: str, fields: list[Field]) -> Track | None:
    by_window, variable = _merged(fields), describe(name)
    spans = {window: row for window, row in by_window.items() if window[0] < window[1]}
    over_interval = bool(variable and variable.over_interval)
    if spans and name.endswith("_spread"):
        return _spreads(spans)
    if spans and (over_interval or len(spans) == len(by_window)):
        return _pieces(spans)
    times = sorted(end for start, end in by_window if start == end)
    if not times:
        return None
    values, valid = np.array([by_window[time, time] for time in times]), ints(times)
    lengths = step_lengths(valid, 3600)
    if over_interval:  # given at instants, so each interval gets the mean of its two ends
        joined = np.flatnonzero(np.diff(valid) == lengths[1:])
        values[joined + 1] = (values[joined] + values[joined + 1]) / 2
    return Track(valid, lengths, values)


def _aligned(a: Track, b: Track) -> tuple[Track, Floats]:
    valid, left, right = np.intersect1d(a.valid, b.valid, return_indices=True)
    return Track(valid, a.lengths[left], a.values[left]), b.values[right]


def _member(fields: list[Field]) -> dict[str, Track]:
    """One member's variables, with wind as eastward and northward components where it can be."""
    named = defaultdict(list)
    for field in fields:
        named[field.name].append(field)
    tracks = {name: track for name, parts in named.items() if (track := _track(name, parts))}
    for height in {m[1] for name in tracks if (m := re.fullmatch(r"(?:u|speed)_(\d+m)", name))}:
        u, v, speed, direction = (f"{part}_{height}" for part in ("u", "v", "speed", "direction"))
        if u in tracks and v in tracks:
            (base, north), parts = _aligned(tracks[u], tracks[v]), named[u]
            east = base.values
        elif speed in tracks and direction in tracks:
            (base, angle), parts = _aligned(tracks[speed], tracks[direction]), named[direction]
            east, north = (-base.values * part(np.radians(angle)) for part in (np.sin, np.cos))
        else:
            continue
        rotation = np.zeros(east.shape[1])
        for field in parts:
            rotation = (
                rotation
                if field.rotation is None
                else np.where(np.isnan(field.rotation), rotation, field.rotation)
            )
        # The mean speed of an ensemble says more than its mean components do.
        keep_speed = fields[0].member == MEAN and u in tracks
        for name in (u, v, direction) if keep_speed else (u, v, direction, speed):
            tracks.pop(name, None)
        if len(base.valid):
            tracks[u] = base._replace(values=east * np.cos(rotation) - north * np.sin(rotation))
            tracks[v] = base._replace(values=east * np.sin(rotation) + north * np.cos(rotation))
    return tracks


def _bound(run: Assembled, name: str) -> None:
    track, variable = run.tracks[name], describe(name)
    values = track.values * track.lengths[:, None] if name == "precipitation" else track.values
    if variable is None:
        return
    if variable.over_interval or name == "cloud_cover":
        if (negative := values < (-_PACKING_NOISE if variable.unit == "W/m²" else -0.01)).any():
            run.clipped[name] = track._replace(values=negative.astype(float))
        values = np.maximum(values, 0)
    if name == "cloud_cover":  # differences of rounded means can overshoot a little
        values = np.where(values < 1.2, np.minimum(values, 1), values)
    if (outside := (values < variable.low) | (values > variable.high)).any():
        raise InputError(
            f"{name} is {values[outside][0]:g}, outside {variable.low:g} to {variable.high:g} "
            f"{variable.unit}; if the file has another unit, set units"
        )
    run.tracks[name] = track._replace(values=values)


def assemble(fields: Iterable[Field]) -> list[Assembled]:
    grouped: defaultdict[tuple[str | None, int, tuple[str, ...]], list[Field]] = defaultdict(list)
    for field in fields:
        grouped[field.source, field.issue, field.places].append(field)
    runs = []
    for (source, issue, places), listed in grouped.items():
        members = defaultdict(list)
        for field in listed:
            members[field.member].append(field)
        tracks = reduce_members({number: _member(parts) for number, parts in members.items()})
        available = max((field.available_at or 0 for field in listed), default=0) or None
        run = Assembled(source, issue, places, available, tracks)
        for name in run.tracks:
            _bound(run, name)
        runs.append(run)
    return runs
