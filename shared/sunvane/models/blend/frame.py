"""One source's runs as a table, and the first stage's inputs from it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Array, Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR
from sunvane.models import features, plant
from sunvane.models.base import Learned
from sunvane.models.history import History, TimeSeries, WeatherRun
from sunvane.weather.catalogue import SUNLIGHT

NamedInputs = dict[str, Array]
"""What stands before a colon is the group that `explain` reports. Stored fits rely on the order."""

# The data that these were chosen on is not recorded.
NIGHT_SCALE = 0.15  # of capacity, added to clear-sky power so that dawn does not divide by zero
_CLEAR_SKY_OFFSET, _SPEED_OFFSET = 50, 0.5  # W/m² and m/s, added to other divisors likewise
_WINDOW_HOURS = (1, 2, 3, 4, 6, 9, 12)  # either side of a step


def stacked(runs: Sequence[WeatherRun], names: Sequence[str]) -> dict[str, Floats]:
    return {
        n: np.concatenate([r.values[n] if n in r.values else r.valid * np.nan for r in runs])
        for n in names
    }


class Frame:
    """A row for each step of each run, with the predictors and neighbours that `learned` names."""

    def __init__(
        self, site: Site, runs: Sequence[WeatherRun], history: History, learned: Learned
    ) -> None:
        self.site, self._runs, self._history, self._learned = site, runs, history, learned
        self.valid = np.concatenate([run.valid for run in runs])
        run_number = np.repeat(np.arange(len(runs)), [len(run.valid) for run in runs])
        self.issue = np.array([run.issue_time for run in runs])[run_number]
        names = learned["names"].tolist()
        values = stacked(runs, sorted({name for run in runs for name in run.values}))
        raw = features.matrix(features.predictors(site, self.valid, values), names, len(self.valid))
        x, self.missing = features.imputed(learned, raw)
        self.columns = dict(zip(names, x.T, strict=True))
        self.driver_name = features.main_driver(site, names)
        self.driver = self.columns[self.driver_name]
        self._keys = self.valid * len(runs) + run_number  # they sort by valid time, then by run
        self._order = np.argsort(self._keys)
        self._sorted_keys = self._keys[self._order]

    def shifted(self, rows: Ints, seconds: Ints | int, skip_runs: int = 0) -> Ints:
        """The row of a time so much later, in the same run or else the newest before it; or -1."""
        keys = self._keys[rows] + seconds * len(self._runs)
        index = np.searchsorted(self._sorted_keys, keys, "right") - 1 - skip_runs
        match = self._order[np.maximum(index, 0)]
        return np.where((index >= 0) & (self.valid[match] == self.valid[rows] + seconds), match, -1)

    def window(self, rows: Ints, offsets: Sequence[int]) -> dict[int, Ints]:
        """The rows at these offsets either side. Where a run ends, its outermost row is repeated."""
        by_offset, shifts = {0: rows}, np.outer((-1, 1), offsets)
        matches = self.shifted(rows, shifts[:, :, None])
        for side, side_matches in zip(shifts.tolist(), matches, strict=True):
            nearer = rows
            for shift, match in zip(side, side_matches, strict=True):
                nearer = by_offset[shift] = np.where(match >= 0, match, nearer)
        return dict(sorted(by_offset.items()))

    def in_earlier_run(self, rows: Ints, runs: int) -> Ints:
        """The rows of the same times so many runs earlier, or as far back as runs have them."""
        if not runs:
            return rows
        match = self.shifted(rows, 0, runs)
        return np.where(match >= 0, match, self.in_earlier_run(rows, runs - 1))

    @cached_property
    def _physics(self) -> tuple[Floats, Floats, Floats]:
        """Clear-sky irradiance, and the plant's share of capacity under it and under the forecast."""
        site, ends = self.site, self.valid
        if site.kind == "wind":
            ones = np.ones(len(ends))
            return ones, ones, np.nan_to_num(plant.share(site, ends, self.columns))
        clear = sun.clear_sky(site, ends)
        skies = np.stack([clear, self.columns.get("ghi", 0 * clear)])
        clear_power, physical_power = plant.solar_share(site, ends, skies, self.columns)
        return clear, clear_power, physical_power

    @cached_property
    def scale(self) -> Floats:
        """What power is divided by, so that a winter morning looks like a summer noon."""
        return self._physics[1] + (NIGHT_SCALE if self.site.kind == "solar" else 0)

    def _neighbour_weather(self) -> dict[str, Floats]:
        """The main predictors, as neighbour × row. Where a neighbour lacks them, the site's own."""
        if not len(self._learned["neighbours"]):
            return {}
        wind, height = (
            self.driver_name.startswith("speed_"),
            self.driver_name.removeprefix("speed_"),
        )
        u, v, driver = f"u_{height}", f"v_{height}", self.driver_name
        names = [u, v, driver] if wind else [driver, "cloud_cover"]
        local = {name: self.columns[name] for name in names if name in self.columns}
        if wind and f"direction_{height}" in self.columns:
            angle = np.radians(self.columns[f"direction_{height}"])
            local |= {u: -self.driver * np.sin(angle), v: -self.driver * np.cos(angle)}
        runs = []
        for neighbour in self._learned["neighbours"].tolist():
            history = self._history.neighbours.get(neighbour) or History()
            by_issue = {r.issue_time: r for r in history.runs if r.source == self._runs[0].source}
            runs += [_aligned(by_issue.get(run.issue_time), run) for run in self._runs]
        values = {n: c.reshape(-1, len(self.valid)) for n, c in stacked(runs, names).items()}
        if wind:
            values[driver] = np.fmax(values[driver], np.hypot(values[u], values[v]))
        return {n: np.where(np.isnan(values[n]), column, values[n]) for n, column in local.items()}

    def inputs(self, rows: Ints) -> tuple[NamedInputs, NamedInputs]:
        """The inputs that all of the first stage gets, and the extra ones that the trees do not get."""
        site, valid, solar = self.site, self.valid[rows], self.site.kind == "solar"
        offsets = {site.step, min(2 * site.step, HOUR), *(h * HOUR for h in _WINDOW_HOURS)}
        at = self.window(rows, sorted(offsets))
        within = {h: np.array([at[o] for o in at if abs(o) <= h * HOUR]) for h in (1, 2, 4, 12)}
        clear, clear_power, physical_power = self._physics
        sky = clear + _CLEAR_SKY_OFFSET
        lead = np.minimum(valid - self.issue[rows], int(self._learned["longest_lead"])) / HOUR
        common = {"lead": lead, **_sin_cos("time of day", valid / DAY)}
        extra = _sin_cos("time of day:twice", 2 * valid / DAY)
        if self._learned["seasons"]:
            common |= _sin_cos("season", valid / plant.YEAR)

        # Hours before and after the step. These inputs come last, since 0.1.0 did not have them.
        sides = np.array([[at[o] for o in at if sign * o > 2 * HOUR] for sign in (-1, 1)])
        side_means: NamedInputs = {}
        for name, column in self.columns.items():
            if name.startswith("direction_"):
                common |= _sin_cos(name, column[rows] / 360)
                extra |= _sin_cos(f"{name}:twice", column[rows] / 180)
                if (speed := self.columns.get(name.replace("direction", "speed", 1))) is not None:
                    for label, unit in _sin_cos(f"{name}:along", column / 360).items():
                        common[label] = (unit * speed)[within[1]].mean(axis=0)
                        extra |= {f"{label} {h}": (unit * speed)[at[h * HOUR]] for h in (-3, 3)}
                for offset in (-3 * HOUR, 3 * HOUR):
                    turn = np.radians(column[at[offset]] - column[rows])
                    common[f"{name}:turn {offset}"] = np.sin(turn)
            elif not name.startswith("sun_"):
                if name in SUNLIGHT:
                    column = column / sky
                elif name in features.HEAVY_TAILED:
                    column = np.sqrt(np.maximum(column, 0))
                common |= {name: column[rows], f"{name}:mean 2": column[within[2]].mean(axis=0)}
                common[f"{name}:trend"] = column[at[HOUR]] - column[at[-HOUR]]
                before, after = column[sides].mean(axis=1)
                side_means |= {f"{name}:before": before, f"{name}:after": after}
                if name.startswith("speed_") and name != self.driver_name:
                    common[f"shear:{name}"] = self.driver[rows] / (column[rows] + _SPEED_OFFSET)

        name, driver = self.driver_name, self.driver / sky if solar else self.driver
        common |= {f"{name}:at {offset}": driver[at[offset]] for offset in at if offset}
        for hours in (1, 4, 12):
            weights = clear[within[hours]] + 1e-3
            common[f"{name}:weighted {hours}"] = np.average(driver[within[hours]], 0, weights)
        common[f"{name}:spread"] = driver[within[2]].std(axis=0)
        common[f"{name}:physical"] = physical_power[rows] / self.scale[rows]
        previous, older = (driver[self.in_earlier_run(rows, runs)] for runs in (1, 2))
        common |= {"earlier runs:0": previous, "earlier runs:1": older}
        common["earlier runs:mean"] = (driver[rows] + previous + older) / 3
        common["earlier runs:around"] = driver[self.in_earlier_run(within[2], 1)].mean(axis=0)
        if solar:
            elevation, azimuth = sun.position(site, valid - site.step // 2)
            common |= {"sun:elevation": elevation, "sun:clear": clear_power[rows]}
            common |= _sin_cos("sun:azimuth", azimuth / 360) | {f"{name}:raw": self.driver[rows]}

        nearby = {n: c / sky if n == "ghi" else c for n, c in self._neighbour_weather().items()}
        if name in nearby:
            smoothed = {n: c[:, within[1]].mean(axis=1) for n, c in nearby.items()}
            for number, column in enumerate(nearby[name]):
                label = f"neighbours:{number}"
                common |= {f"{label} {n}": c[number] for n, c in smoothed.items()}
                extra |= {f"{label} {name} {h}": column[at[h * HOUR]] for h in (-4, -2, 0, 2, 4)}
            common["neighbours:mean"] = smoothed[name].mean(axis=0)
        return common, extra | side_means


def _aligned(other: WeatherRun | None, run: WeatherRun) -> WeatherRun:
    """A neighbour's run on the steps of `run`."""
    if other and other.valid.tobytes() == run.valid.tobytes():
        return other
    values = {}
    if other:
        values = {n: TimeSeries(other.valid, c).at(run.valid) for n, c in other.values.items()}
    return WeatherRun(run.source, run.issue_time, 0, run.valid, values)


def _sin_cos(name: str, turns: Floats) -> NamedInputs:
    group = name if ":" in name else f"{name}:"
    return {f"{group} sin": np.sin(2 * np.pi * turns), f"{group} cos": np.cos(2 * np.pi * turns)}


def as_matrix(inputs: NamedInputs) -> Array:
    return np.array(list(inputs.values()), dtype=np.float32).T.copy()
