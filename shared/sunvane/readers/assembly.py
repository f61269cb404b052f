"""From the fields that readers give to runs: one series for each variable, within its limits."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from operator import attrgetter

import numpy as np

from sunvane.core.arrays import Floats, Mask, ints
from sunvane.core.errors import InputError
from sunvane.core.times import HOUR, iso
from sunvane.readers.ensembles import MEAN, Tracks, reduce_members
from sunvane.readers.fields import Field
from sunvane.readers.sheets import BadRow
from sunvane.weather.catalogue import SUNLIGHT, describe, suggests_other_unit
from sunvane.weather.resample import Track, step_lengths

ByWindow = dict[tuple[int, int], Floats]  # the places' values, by start and end

_PACKING_NOISE = 0.5  # W/m²
_LONGEST_SPREAD_WINDOW = 6 * HOUR  # after which the means of GEFS restart
_SAME_VALUE = 0.02  # the relative difference that packing a field twice can explain
_LOWEST_DIFFERENCE = -500  # lower values of a mean are marks such as -999, not rounding errors


@dataclass
class Assembled:
    """One run, for one or more places."""

    source: str | None
    issue: int
    places: tuple[str, ...]
    available_at: int | None
    tracks: Tracks = dataclasses.field(default_factory=dict)
    clipped: Tracks = dataclasses.field(default_factory=dict)  # 1 where a negative mean became 0
    bad: list[BadRow] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)

    def refuse(self, time: int, where: Mask, reason: str) -> None:
        """Report a step that is left out at some of the places."""
        step = f"{iso(time)} in the {iso(self.issue)} run"
        self.bad += [BadRow(step, reason, site=self.places[i]) for i in np.flatnonzero(where)]


def _merged(run: Assembled, fields: list[Field]) -> ByWindow:
    """Fields for several areas fill each other's blanks, and a later file corrects an earlier one.

    Where one file contradicts itself, nothing says which value is meant, so both are left out.
    """
    by_file: dict[tuple[str, int, int], Floats] = {}
    for field in fields:
        for start, end, row in zip(
            field.start.tolist(), field.end.tolist(), field.values, strict=True
        ):
            if (earlier := by_file.get((field.file, start, end))) is not None:
                differ = np.abs(row - earlier) > _SAME_VALUE * np.abs(earlier)
                run.refuse(end, differ, f"two fields give different values of {field.name}")
                row = np.where(differ | np.isinf(earlier), np.inf, _filled(row, earlier))
            by_file[field.file, start, end] = row
    by_window: ByWindow = {}
    for (file, start, end), row in by_file.items():
        row = np.where(np.isinf(row), np.nan, row)
        if (earlier := by_window.get((start, end))) is not None:
            if (np.abs(row - earlier) > _SAME_VALUE * np.abs(earlier)).any():
                run.notes.append(f"{file} replaces values of {fields[0].name} in an earlier file")
            row = _filled(row, earlier)
        by_window[start, end] = row
    return {window: row for window, row in by_window.items() if not np.isnan(row).all()}


def _filled(values: Floats, fallback: Floats) -> Floats:
    return np.where(np.isnan(values), fallback, values)


def _step_means(by_window: ByWindow) -> Track:
    """Means between consecutive window edges, from the integral up to each edge.

    Edges that windows connect share one integral. Short windows connect theirs first, and so prevail.
    """
    integral: dict[int, Floats] = {}
    linked: dict[int, list[int]] = {}
    for start, end in sorted(by_window, key=lambda window: (window[1] - window[0], window)):
        mean = by_window[start, end]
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
    steps = {}
    for edges in {id(edges): sorted(edges) for edges in linked.values()}.values():
        for a, b in pairwise(edges):
            derived = (integral[b] - integral[a]) / (b - a) + holes[a] + holes[b]
            steps[b] = b - a, by_window.get((a, b), derived)
    ends = sorted(steps)
    # A long window that overlaps shorter ones is kept only for the time after them.
    lengths = np.minimum(ints([steps[end][0] for end in ends]), np.diff(ends, prepend=0))
    return Track(ints(ends), lengths, np.array([steps[end][1] for end in ends]))


def _spreads(windows: ByWindow) -> Track | None:
    """Spreads cannot be subtracted, so that of a short window stands for the window's last step."""
    starts = {end: start for start, end in sorted(windows)}
    ends = ints(sorted(starts))
    widths = ends - ints([starts[end] for end in ends.tolist()])
    lengths = np.minimum(widths, np.diff(ends, prepend=0))
    values = np.array([windows[starts[end], end] for end in ends.tolist()])
    keep = widths <= np.maximum(lengths, _LONGEST_SPREAD_WINDOW)
    return Track(ends[keep], lengths[keep], values[keep]) if keep.any() else None


def _track(name: str, by_window: ByWindow) -> Track | None:
    variable = describe(name)
    spans = {window: row for window, row in by_window.items() if window[0] < window[1]}
    over_interval = bool(variable and variable.over_interval)
    if spans and name.endswith("_spread"):
        return _spreads(spans)
    if spans and (over_interval or len(spans) == len(by_window)):
        return _step_means(spans)
    times = sorted(end for start, end in by_window if start == end)
    if not times:
        return None
    values, valid = np.array([by_window[time, time] for time in times]), ints(times)
    lengths = step_lengths(valid, HOUR)
    if over_interval:  # given at instants, so each interval gets the mean of its two ends
        joined = np.flatnonzero(np.diff(valid) == lengths[1:])
        values[joined + 1] = (values[joined] + values[joined + 1]) / 2
    return Track(valid, lengths, values)


def _with_components(tracks: Tracks, fields: list[Field]) -> Tracks:
    """One member's variables, with wind as eastward and northward components where it can be."""
    for height in {m[1] for name in tracks if (m := re.fullmatch(r"(?:u|speed)_(\d+m)", name))}:
        u, v, speed, direction = (f"{part}_{height}" for part in ("u", "v", "speed", "direction"))
        if u in tracks and v in tracks:
            base, directed = tracks[u], u
            wind = base.values + 1j * tracks[v].at(base.valid)
        elif speed in tracks and direction in tracks:
            base, directed = tracks[speed], direction
            wind = -1j * base.values * np.exp(-1j * np.radians(tracks[direction].at(base.valid)))
        else:
            continue
        rotation = np.zeros(wind.shape[1])
        for field in fields:
            if field.name == directed and field.rotation is not None:
                rotation = _filled(field.rotation, rotation)
        wind = wind * np.exp(1j * rotation)
        # The mean speed of an ensemble says more than its mean components do.
        keep_speed = fields[0].member == MEAN and directed == u
        for name in (u, v, direction) if keep_speed else (u, v, direction, speed):
            tracks.pop(name, None)
        if (known := np.isfinite(wind).any(axis=1)).any():
            tracks[u] = Track(base.valid[known], base.lengths[known], wind.real[known])
            tracks[v] = tracks[u]._replace(values=wind.imag[known])
    return tracks


def _clipped(run: Assembled, name: str, track: Track) -> Track:
    """A track in its final unit, without the small excursions that differences of means make."""
    values, variable = track.values, describe(name)
    if name == "precipitation":
        values = values * track.lengths[:, None]
    if variable and (variable.over_interval or name == "cloud_cover"):
        below = (values < 0) & (values > _LOWEST_DIFFERENCE)
        negative = below & (values < (-_PACKING_NOISE if variable.unit == "W/m²" else -0.01))
        if negative.any():
            run.clipped[name] = track._replace(values=negative.astype(float))
        values = np.where(below, 0, values)
    if name == "cloud_cover":
        values = np.where(values < 1.2, np.minimum(values, 1), values)
    if variable and name.startswith("direction_"):  # some count from -180 to 180
        values = np.where((values < 0) & (values >= -360), values + 360, values)
    return track._replace(values=values)


def _drop_outliers(name: str, series: list[tuple[Assembled, Track]]) -> None:
    """Blank the values beyond a variable's limits, unless so many are that the unit must be wrong."""
    if not (variable := describe(name)):
        return
    limits = f"outside {variable.low:g} to {variable.high:g} {variable.unit}"
    values = np.concatenate([track.values.ravel() for _, track in series])
    if suggests_other_unit(variable, values):
        hint = ", or if it holds totals, running_mean" if name in SUNLIGHT else ""
        raise InputError(
            f"{name} is {values[variable.excludes(values)][0]:g}, {limits}; "
            f"if the file has another unit, set units{hint}"
        )
    for run, track in series:
        outside = variable.excludes(track.values)
        for step in np.flatnonzero(outside.any(axis=1)):
            reason = f"{name} is {track.values[step][outside[step]][0]:g}, {limits}"
            run.refuse(int(track.valid[step]), outside[step], reason)
        track.values[outside] = np.nan


def _grouped(fields: Iterable[Field], *attributes: str) -> list[list[Field]]:
    groups, key = defaultdict(list), attrgetter(*attributes)
    for field in fields:
        groups[key(field)].append(field)
    return list(groups.values())


def assemble(fields: Iterable[Field]) -> list[Assembled]:
    """A run for each source, issue time and set of places among the fields."""
    drafts, by_name = [], defaultdict(list)
    for run_fields in _grouped(fields, "source", "issue", "places"):
        available = max(field.available_at or 0 for field in run_fields) or None
        run = Assembled(run_fields[0].source, run_fields[0].issue, run_fields[0].places, available)
        members = [(Tracks(), parts) for parts in _grouped(run_fields, "member")]
        for tracks, member_fields in members:
            for parts in _grouped(member_fields, "name"):
                if track := _track(name := parts[0].name, _merged(run, parts)):
                    tracks[name] = _clipped(run, name, track)
                    by_name[name].append((run, tracks[name]))
        drafts.append((run, members))
    for name, series in by_name.items():
        _drop_outliers(name, series)
    for run, members in drafts:
        run.tracks = reduce_members({f[0].member: _with_components(t, f) for t, f in members})
    return [run for run, _ in drafts]
