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
from sunvane.models.history import History, WeatherRun
from sunvane.weather.catalogue import SUNLIGHT

Named = dict[str, Array]
"""Inputs by name. What stands before a colon is the group that `explain` reports."""

_YEAR = 365.2422 * DAY


def stacked(runs: Sequence[WeatherRun], names: Sequence[str]) -> dict[str, Floats]:
    return {
        n: np.concatenate([r.values[n] if n in r.values else r.valid * np.nan for r in runs])
        for n in names
    }


class Frame:
    """A row for each step of each run. `known` has the predictors and neighbours that the model uses."""

    def __init__(
        self, site: Site, runs: Sequence[WeatherRun], history: History, known: Learned
    ) -> None:
        self.site, self._runs, self._history, self._known = site, runs, history, known
        self.valid = np.concatenate([run.valid for run in runs])
        self.number = np.repeat(np.arange(len(runs)), [len(run.valid) for run in runs])
        self.issue = np.array([run.issue_time for run in runs])[self.number]
        names = known["names"].tolist()
        values = stacked(runs, sorted({name for run in runs for name in run.values}))
        raw = features.matrix(features.predictors(site, self.valid, values), names, len(self.valid))
        x, self.missing = features.imputed(known, raw)
        self.columns = dict(zip(names, x.T, strict=True))
        self.driver_name = features.main_driver(site, names)
        self.driver = self.columns[self.driver_name]
        self._keys = self.valid * len(runs) + self.number
        self._order = np.argsort(self._keys)
        self._sorted = self._keys[self._order]

    def look(self, rows: Ints, seconds: Ints | int, back: int = 0) -> Ints:
        """For each row, that of a time so much later, in its own run or else the newest before it; or -1.

        `back` skips that many of the runs that have the time.
        """
        index = (
            np.searchsorted(self._sorted, self._keys[rows] + seconds * len(self._runs), "right")
            - 1
            - back
        )
        found = self._order[np.maximum(index, 0)]
        return np.where((index >= 0) & (self.valid[found] == self.valid[rows] + seconds), found, -1)

    def around(self, rows: Ints, offsets: Sequence[int]) -> dict[int, Ints]:
        """The rows at these offsets either side. Where a run ends, the last one found stands in."""
        found = {0: rows}
        for sign in (-1, 1):
            nearer = rows
            for offset in offsets:
                there = self.look(rows, sign * offset)
                nearer = found[sign * offset] = np.where(there >= 0, there, nearer)
        return dict(sorted(found.items()))

    def earlier(self, rows: Ints, back: int) -> Ints:
        there = self.look(rows, 0, back)
        return np.where(there >= 0, there, self.earlier(rows, back - 1) if back > 1 else rows)

    @cached_property
    def _physics(self) -> tuple[Floats, Floats, Floats]:
        """The clear sky, and the plant's share of capacity under it and under the forecast."""
        site, ends = self.site, self.valid
        if site.kind == "wind":
            ones = np.ones(len(ends))
            return ones, ones, np.nan_to_num(plant.share(site, ends, self.columns))
        clear = sun.clear_sky(site, ends)
        best, expected = plant.solar_share(
            site, ends, np.stack([clear, self.columns.get("ghi", 0 * clear)]), self.columns
        )
        return clear, best, expected

    @cached_property
    def scale(self) -> Floats:
        """What power is divided by, so that a winter morning looks like a summer noon."""
        return self._physics[1] + (0.15 if self.site.kind == "solar" else 0)

    @cached_property
    def neighbours(self) -> dict[str, Floats]:
        """The main predictors, as neighbour × row. Where a neighbour lacks them, the site's own."""
        if not len(self._known["neighbours"]):
            return {}
        wind = self.driver_name.startswith("speed_")
        height = self.driver_name[6:]
        names = (
            [f"{part}_{height}" for part in ("u", "v", "speed")]
            if wind
            else [self.driver_name, "cloud_cover"]
        )
        own = {name: self.columns[name] for name in names if name in self.columns}
        if wind and (direction := self.columns.get(f"direction_{height}")) is not None:
            own |= {
                names[0]: -self.driver * np.sin(np.radians(direction)),
                names[1]: -self.driver * np.cos(np.radians(direction)),
            }
        runs = []
        for neighbour in self._known["neighbours"].tolist():
            history = self._history.neighbours.get(neighbour) or History()
            theirs = {r.issue_time: r for r in history.runs if r.source == self._runs[0].source}
            runs += [_aligned(theirs.get(run.issue_time), run) for run in self._runs]
        values = {n: v.reshape(-1, len(self.valid)) for n, v in stacked(runs, names).items()}
        if wind:
            values[names[2]] = np.fmax(
                values[names[2]], np.hypot(values[names[0]], values[names[1]])
            )
        return {n: np.where(np.isnan(values[n]), column, values[n]) for n, column in own.items()}

    def inputs(self, rows: Ints) -> tuple[Named, Named]:
        """The inputs of the trees, and the further ones that only the network gets."""
        site, valid, solar = self.site, self.valid[rows], self.site.kind == "solar"
        offsets = sorted(
            {
                site.step,
                2 * site.step if site.step < HOUR else HOUR,
                *(h * HOUR for h in (1, 2, 3, 4, 6, 9, 12)),
            }
        )
        near = self.around(rows, offsets)
        within = {
            hours: np.array([there for o, there in near.items() if abs(o) <= hours * HOUR])
            for hours in (1, 2, 4, 12)
        }
        clear, best, expected = self._physics
        relative = self.driver / (clear + 50) if solar else self.driver
        own: Named = {
            "lead": np.minimum(valid - self.issue[rows], int(self._known["longest_lead"])) / HOUR
        }
        more: Named = {}
        own |= _circle("time of day", valid / DAY)
        more |= _circle("time of day:twice", 2 * valid / DAY)
        if self._known["seasons"]:
            own |= _circle("season", valid / _YEAR)

        for name, column in self.columns.items():
            if name.startswith("direction_"):
                own |= _circle(name, column[rows] / 360)
                more |= _circle(f"{name}:twice", column[rows] / 180)
                if (speed := self.columns.get(f"speed_{name[10:]}")) is not None:
                    for label, turned in _circle(f"{name}:along", column / 360).items():
                        own[label] = (turned * speed)[within[1]].mean(axis=0)
                        more |= {f"{label} {o}": (turned * speed)[near[o * HOUR]] for o in (-3, 3)}
                for offset in (-3 * HOUR, 3 * HOUR):
                    own[f"{name}:turn {offset}"] = np.sin(
                        np.radians(column[near[offset]] - column[rows])
                    )
            elif not name.startswith("sun_"):
                if name in SUNLIGHT:
                    column = column / (clear + 50)
                elif name in ("precipitation", "cloud_liquid_water", "cloud_ice_water"):
                    column = np.sqrt(np.maximum(column, 0))
                own[name], own[f"{name}:mean 2"] = column[rows], column[within[2]].mean(axis=0)
                own[f"{name}:trend"] = column[near[HOUR]] - column[near[-HOUR]]
                if name.startswith("speed_") and name != self.driver_name:
                    own[f"shear:{name}"] = self.driver[rows] / (column[rows] + 0.5)

        name = self.driver_name
        own |= {f"{name}:at {offset}": relative[there] for offset, there in near.items() if offset}
        for hours in (1, 4, 12):
            weights = clear[within[hours]] + 1e-3
            own[f"{name}:weighted {hours}"] = (relative[within[hours]] * weights).sum(
                axis=0
            ) / weights.sum(axis=0)
        own[f"{name}:spread"] = relative[within[2]].std(axis=0)
        own[f"{name}:physical"] = expected[rows] / self.scale[rows]
        earlier = [self.earlier(rows, back) for back in (1, 2)]
        own |= {f"earlier runs:{back}": relative[there] for back, there in enumerate(earlier)}
        own["earlier runs:mean"] = (
            relative[rows] + relative[earlier[0]] + relative[earlier[1]]
        ) / 3
        own["earlier runs:around"] = (
            relative[self.earlier(within[2].ravel(), 1)].reshape(-1, len(rows)).mean(axis=0)
        )
        if solar:
            elevation, azimuth = sun.position(site, valid - site.step // 2)
            own |= {
                "sun:elevation": elevation,
                "sun:clear": best[rows],
                **_circle("sun:azimuth", azimuth / 360),
            }
            own[f"{name}:raw"] = self.driver[rows]

        theirs = {v: c / (clear + 50) if v == "ghi" else c for v, c in self.neighbours.items()}
        if name in theirs:
            smoothed = {v: c[:, within[1]].mean(axis=1) for v, c in theirs.items()}
            shifted = {o: theirs[name][:, near[o * HOUR]] for o in (-4, -2, 0, 2, 4)}
            for number in range(len(theirs[name])):
                own |= {f"neighbours:{number} {v}": c[number] for v, c in smoothed.items()}
                more |= {f"neighbours:{number} {name} {o}": c[number] for o, c in shifted.items()}
            own["neighbours:mean"] = smoothed[name].mean(axis=0)
        return own, more


def _aligned(theirs: WeatherRun | None, own: WeatherRun) -> WeatherRun:
    if theirs is None or theirs.valid.tobytes() == own.valid.tobytes():
        return theirs or WeatherRun(own.source, own.issue_time, 0, own.valid, {})
    index = np.minimum(np.searchsorted(theirs.valid, own.valid), len(theirs.valid) - 1)
    values = {
        n: np.where(theirs.valid[index] == own.valid, c[index], np.nan)
        for n, c in theirs.values.items()
    }
    return WeatherRun(own.source, own.issue_time, 0, own.valid, values)


def _circle(name: str, turns: Floats) -> Named:
    group = name if ":" in name else f"{name}:"
    return {f"{group} sin": np.sin(2 * np.pi * turns), f"{group} cos": np.cos(2 * np.pi * turns)}


def as_matrix(named: Named) -> Array:
    return np.array(list(named.values()), dtype=np.float32).T.copy()
