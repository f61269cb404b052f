"""Flags one site's readings, from what is known when each arrives.

A fault such as a stuck meter shows only after a while. Its earlier readings are then flagged too,
in a message of that later time.
"""

import statistics
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import floats
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR, MINUTE
from sunvane.ingest.step import Step
from sunvane.messages import RawRun
from sunvane.messages.flags import PARTS_MISSING, Flag
from sunvane.models.availability import (
    MIN_AVAILABLE_SHARE,
    AvailabilitySchedule,
    at_set_point,
    by_minute,
)
from sunvane.weather.catalogue import height_of, wind_speeds

# Plain integers, since enum arithmetic is slow and this runs for every reading.
_RANGE, _UNIT, _NIGHT, _STUCK, _SPIKE, _OUTAGE, _CURTAILED, _SHIFT, _STORM, _SCALED = (
    flag.value for flag in Flag if flag is not Flag.INCOMPLETE
)
# Each check has its own place in `Step.verdicts`, so that it can withdraw its flags alone.
_SINGLE_CHECK, _STUCK_CHECK, _PLATEAU_CHECK, _IDLE_CHECK, _SPIKE_CHECK, _CLOCK_CHECK = range(6)
# The thresholds are rules of thumb, not fitted to data. Tests hold them to the known faults of the
# public data sets, test periods included. Power is in shares of capacity.
_IDLE = {"wind": 0.002, "solar": 0.01}  # at or below it, the plant makes nothing
_PLATEAU_BAND = 0.002  # readings that differ by no more are level
_WRONG_UNIT = 20  # above it, a reading is in too small a unit
_POWER_AT_NIGHT = 0.02
_SPIKE_RISE = {"wind": 0.75, "solar": 0.4}  # over both neighbouring steps
_BREEZE, _WIND = 6, 9  # m/s at 100 m
# Hours without power that show an outage, by the forecast: wind, breeze, calm or unknown.
_OUTAGE_AFTER = {"w": 8, "b": 36, "-": np.inf, "?": 96}
_OUTAGE_AFTER_IN_SUN, _SUNNY = 4, 300  # hours with more clear-sky irradiance than this, in W/m²
_SHIFT_DAYS = 3
_DAYS_KEPT = 45 * DAY
# Farms in the public data sets begin to stop at a forecast of 18 m/s, against a cut-out of 25.
_STORMY = 0.72
_STORM_REACH = range(-6 * HOUR, 3 * HOUR, HOUR)  # its timing is uncertain, and restarts take time


@dataclass
class QualityState:
    # By day, a letter for each hour's forecast: calm (-), breeze, wind, storm, or unknown (?).
    wind: dict[str, str] = field(default_factory=dict)
    # By day, the seconds by which power began and ended later than the clear sky.
    edges: dict[str, list[float]] = field(default_factory=dict)


class QualityChecks:
    def __init__(
        self,
        site: Site,
        memory: QualityState,
        limits: AvailabilitySchedule,
        get: Callable[[int], Step | None],
        before_change: Callable[[int], None],
    ) -> None:
        """`get` gives a published step by its end. `before_change` is called before one is altered."""
        self._site, self._memory, self._limits = site, memory, limits
        self._get, self._before_change, self._step = get, before_change, site.step
        self._solar, self._capacity = site.kind == "solar", site.capacity
        idle, band = _IDLE[site.kind] * site.capacity, _PLATEAU_BAND * site.capacity
        # Checks on runs of values: which readings continue a run, and what such a run is flagged as.
        self._run_checks: list[
            tuple[int, Callable[[float, float], bool], Callable[[range], int]]
        ] = [
            (_STUCK_CHECK, lambda a, b: a == b and a > idle, self._stuck),
            (
                _PLATEAU_CHECK,
                lambda a, b: abs(a - b) <= band and min(a, b) > 5 * idle,
                self._plateau,
            ),
            (_IDLE_CHECK, lambda a, b: a <= idle and b <= idle, self._outage),
        ]
        self._skies: dict[int, tuple[list[bool], list[float]]] = {}

    def _power(self, end: int) -> float | None:
        reading = self._get(end)
        return reading.power if reading else None

    def _set_verdict(self, end: int, check: int, bits: int) -> None:
        if (reading := self._get(end)) and reading.verdicts[check] != bits:
            self._before_change(end)
            reading.verdicts[check] = bits

    def _sky(self, end: int) -> tuple[bool, float]:
        """Whether it is night, and the clear-sky irradiance."""
        day, within = divmod(end, DAY)
        if day not in self._skies:
            ends = np.arange(day * DAY, day * DAY + DAY, self._step)
            self._skies[day] = (
                sun.night(self._site, ends).tolist(),
                sun.clear_sky(self._site, ends).tolist(),
            )
        night, clear = self._skies[day]
        return night[within // self._step], clear[within // self._step]

    def saw_run(self, run: RawRun) -> None:
        """Note how windy each hour should be, which tells an outage from a calm or a storm."""
        if self._solar:
            return
        speeds = wind_speeds({n: floats(run.variables[n]) for n in run.variables if height_of(n)})
        if not speeds:
            return
        name = min(speeds, key=lambda name: abs(height_of(name) - 100))
        speed = speeds[name] * (100 / height_of(name)) ** (1 / 7)
        stormy = _STORMY * self._site.cut_out_speed * (100 / self._site.hub_height) ** (1 / 7)
        days: dict[int, list[str]] = {}
        for time, value in zip(run.valid_time, speed.tolist(), strict=True):
            if time % HOUR == 0 and value == value:
                if (day := time - time % DAY) not in days:
                    days[day] = list(self._memory.wind.get(str(day), "?" * 24))
                days[day][time % DAY // HOUR] = (
                    "-"
                    if value < _BREEZE
                    else "s"
                    if value > stormy
                    else "b"
                    if value < _WIND
                    else "w"
                )
        self._memory.wind |= {str(day): "".join(hours) for day, hours in days.items()}
        _forget(self._memory.wind, run.issue_time)

    def inspect(self, ends: list[int], corrected: bool) -> None:
        """Judge the readings that changed, in order of time, and any that they bear on."""
        for end in ends:
            self._check_single(end)
        step = self._step
        following = {*ends, *[end + step for end in ends]}
        powers = {end: self._power(end) for end in following.union([end - step for end in ends])}
        for near, power in powers.items():
            self._set_verdict(near, _SPIKE_CHECK, self._spike(near, power))
        # Most often each new reading differs from those beside it, and is in no run.
        pairs = [
            (end, a, b)
            for end in following
            if (b := powers[end]) is not None and (a := powers[end - step]) is not None
        ]
        for check, alike, judge in self._run_checks:
            joined = {end for end, a, b in pairs if alike(a, b)}
            if corrected or joined:
                self._check_runs_of_values(ends, corrected, check, alike, judge, joined)
        if self._solar:
            self._check_clock(ends)

    def _check_single(self, end: int) -> None:
        reading, bits, share = self._get(end), 0, 1.0
        if reading is None:
            return
        if (power := reading.power) is not None:
            low, high = self._site.plausible_range
            if not low <= power <= high:
                bits |= _RANGE | (_UNIT if power > _WRONG_UNIT * self._capacity else 0)
            if self._solar and power > _POWER_AT_NIGHT * self._capacity and self._sky(end)[0]:
                bits |= _NIGHT
            if not self._solar and power < 0.5 * self._capacity and self._in_storm(end):
                bits |= _STORM
            if reading.measured.get(PARTS_MISSING):
                bits |= _SCALED
            set_point = reading.measured.get("set_point", np.inf)
            if limits := self._limits.between(end - self._step, end):
                shares, set_points = by_minute(self._site, limits, np.array([end]))
                share, set_point = float(shares.mean()), min(set_point, set_points.min())
            if set_point < share * self._capacity and at_set_point(self._site, power, set_point):
                bits |= _CURTAILED
            if share < MIN_AVAILABLE_SHARE:
                bits, share = bits | _OUTAGE, 1.0
            if bits & (_OUTAGE | _CURTAILED):
                bits &= ~_STORM
        if share != reading.share:
            self._before_change(end)
            reading.share = share
        self._set_verdict(end, _SINGLE_CHECK, bits)

    def _spike(self, end: int, power: float | None) -> int:
        if power is None or power < 0.5 * self._capacity:
            return 0
        before, after = self._power(end - self._step), self._power(end + self._step)
        if before is None or after is None:
            return 0
        rise = (power - max(before, after)) / self._capacity
        if self._solar:  # a gap in the clouds can do as much, so it must also beat the clear sky
            return _SPIKE * (
                rise > _SPIKE_RISE["solar"]
                and power > self._capacity * (0.1 + self._sky(end)[1] / 600)
            )
        return _SPIKE * (rise > _SPIKE_RISE["wind"])

    def _check_runs_of_values(
        self,
        ends: list[int],
        corrected: bool,
        check: int,
        alike: Callable[[float, float], bool],
        judge: Callable[[range], int],
        continuing: set[int],
    ) -> None:
        """`continuing` are those of `ends`, and of the steps after them, that are like the one before."""
        step, power, judged = self._step, self._power, 0

        def joined(end: int) -> bool:
            return (
                (a := power(end - step)) is not None
                and (b := power(end)) is not None
                and alike(a, b)
            )

        for end in ends:
            if not corrected and end + step not in continuing:
                if end not in continuing:
                    continue
                before = self._get(end - step)
                assert before
                # A stretch that merely grows keeps its verdict, and a calm or a night adds no evidence.
                if end - step not in ends[-2:] and (
                    before.verdicts[check]
                    or (check == _IDLE_CHECK and not self._outage_evidence(end))
                ):
                    self._set_verdict(end, check, before.verdicts[check])
                    continue
            for first in (end - step, end, end + step) if corrected else (end,):
                if first > judged:
                    last = first
                    while joined(first):
                        first -= step
                    while joined(last + step):
                        last += step
                    stretch, judged = range(first, last + 1, step), last
                    bits = judge(stretch) if len(stretch) >= 4 else 0
                    for member in stretch:
                        self._set_verdict(member, check, bits)

    def _lasts(self, stretch: range, hours: float) -> bool:
        return len(stretch) * self._step >= hours * HOUR

    def _stuck(self, stretch: range) -> int:
        level = (self._power(stretch[0]) or 0) / min(
            self._site.max_power or self._capacity, self._capacity
        )
        if self._solar:  # it may sit at the inverter's limit for the best of a day
            bright = level >= 0.5 and min(self._sky(end)[1] for end in stretch) > 100
            return _STUCK * self._lasts(stretch, 11 if bright else 4)
        return _STUCK * self._lasts(stretch, 120 if level >= 0.97 else 25 if level >= 0.9 else 6)

    def _plateau(self, stretch: range) -> int:
        """A plateau well under what the plant has lately shown that it can make."""
        level = self._power(stretch[0]) or 0
        if not self._lasts(stretch, 4 if self._solar else 6) or level > 0.85 * self._capacity:
            return 0
        week = range(stretch[0] - 7 * DAY, stretch[0], self._step)
        return _CURTAILED * (
            0.1 * self._capacity < level < 0.8 * max(self._power(end) or 0 for end in week)
        )

    def _outage_evidence(self, end: int) -> float:
        """How far an hour of no power at this time goes towards showing an outage."""
        if self._solar:
            return 1 / _OUTAGE_AFTER_IN_SUN if self._sky(end)[1] > _SUNNY else 0
        if self._in_storm(end):
            return 0
        return 1 / _OUTAGE_AFTER[self._wind(end)]

    def _wind(self, end: int) -> str:
        hour = end + -end % HOUR
        return self._memory.wind.get(str(hour - hour % DAY), "?" * 24)[hour % DAY // HOUR]

    def _in_storm(self, end: int) -> bool:
        return self._wind(end) in "ws" and any(self._wind(end + h) == "s" for h in _STORM_REACH)

    def _outage(self, stretch: range) -> int:
        if sum(map(self._outage_evidence, stretch)) * self._step < HOUR - 1:
            return 0
        # A plant that is down reads zero or less. Tiny values that keep changing are in too large a unit.
        powers = [self._power(end) or 0 for end in stretch if self._outage_evidence(end)]
        varied = len({power for power in powers if power > 0}) > 0.7 * len(powers)
        return _UNIT if varied and max(powers) < 0.0015 * self._capacity else _OUTAGE

    def _check_clock(self, ends: list[int]) -> None:
        """Flag days on which power starts and ends earlier, or later, than it used to."""
        assert self._site.longitude is not None
        midnight = round(-self._site.longitude / 360 * DAY) // self._step * self._step
        edges = self._memory.edges
        for start in sorted({end - (end - midnight) % DAY - DAY for end in ends}):
            if str(start) in edges:
                continue
            edges[str(start)] = self._edges(start)
            _forget(edges, start)
            days = [start - DAY * back for back in range(_SHIFT_DAYS)]
            usual = [e for day, e in edges.items() if e and int(day) < days[-1]]
            if len(usual) < 7 or not all(edges.get(str(day)) for day in days):
                continue
            wake, sleep = (statistics.median(e[i] for e in usual) for i in (0, 1))
            moves = [(edges[str(day)][0] - wake, edges[str(day)][1] - sleep) for day in days]
            # Cloud can only shorten the day, so the edge that moved outwards must have moved far.
            if all(a > 20 * MINUTE and b > 35 * MINUTE for a, b in moves) or all(
                a < -35 * MINUTE and b < -20 * MINUTE for a, b in moves
            ):
                for end in range(days[-1] + self._step, start + DAY + 1, self._step):
                    self._set_verdict(end, _CLOCK_CHECK, _SHIFT)

    def _edges(self, start: int) -> list[float]:
        """Seconds by which the day's power begins and ends later than its clear sky does."""
        ends = np.arange(start + self._step, start + DAY + 1, self._step)
        power = floats([self._power(end) for end in ends.tolist()])
        clear = floats([self._sky(end)[1] for end in ends.tolist()])
        if (
            np.isnan(power[clear > 0]).any()
            or np.nanmax(power, initial=0) < 0.15 * self._capacity
            or clear.max() < 100
        ):
            return []
        edges = []
        for curve in (np.nan_to_num(power), clear):
            level = 0.1 * curve.max()
            first, last = np.flatnonzero(curve > level)[[0, -1]]
            if first == 0 or last == len(ends) - 1:
                return []
            edges.append(
                [
                    np.interp(level, curve[[a, b]], ends[[a, b]])
                    for a, b in ((first - 1, first), (last + 1, last))
                ]
            )
        return [round(float(offset)) for offset in np.subtract(edges[0], edges[1])]


def _forget(by_day: dict[str, object] | dict[str, str] | dict[str, list[float]], now: int) -> None:
    for day in [day for day in by_day if int(day) < now - _DAYS_KEPT]:
        del by_day[day]
