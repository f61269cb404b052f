"""Wind at a height that a model learned from and a run lacks, estimated from another height."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from sunvane.core.arrays import Floats
from sunvane.core.times import DAY, HOUR
from sunvane.models import features
from sunvane.models.base import ForecastContext, Learned
from sunvane.models.history import TimeSeries, WeatherRun
from sunvane.weather.catalogue import FROM_OTHER_HEIGHT, height_of

# These were chosen on GEFCom2014's wind of 2012.
_FACTORS = np.exp(np.linspace(-0.4, 0.4, 41))  # on the power law, since shear depends on terrain
_FACTOR_DEVIATION = 0.08
_POWER_DEVIATION = 0.18  # of the limit, around the learned power curve
_SPEED_DEVIATION = 1.0  # m/s, between a run and an estimate from another
_INDEPENDENT = 8 * HOUR
_CYCLE_PRIOR = 2 * DAY  # so much data halves the doubt about a daily cycle


def extrapolated(speed: Floats, height: int, to: int) -> Floats:
    """By the power law, with shear that falls as the wind rises (Justus and Mikhail, 1976)."""
    shear = (0.37 - 0.088 * np.log(np.maximum(speed, 0.5))) / (1 - 0.088 * np.log(height / 10))
    return np.asarray(speed * (to / height) ** np.maximum(shear, 0.08))


def _stand_in(run: WeatherRun, name: str) -> str | None:
    """The run's speed nearest in height, if the run lacks `name` at steps that have that one."""
    own = run.speeds.get(name)
    if own is not None and not np.isnan(own).any():
        return None
    others = [
        other
        for other, speed in run.speeds.items()
        if own is None or np.isfinite(speed[np.isnan(own)]).any()
    ]
    return min(others, key=lambda n: abs(np.log(height_of(n) / height_of(name))), default=None)


class _Estimator(NamedTuple):
    name: str
    factor: float = 1
    cycle: Floats = np.zeros(2)

    def of(self, run: WeatherRun, other: str) -> Floats:
        speed = extrapolated(run.speeds[other], height_of(other), height_of(self.name))
        return np.maximum(self.factor * (speed + features.daily_waves(run.valid) @ self.cycle), 0)

    def over(self, runs: list[WeatherRun]) -> TimeSeries:
        found = TimeSeries()
        for run in runs:
            if other := _stand_in(run, self.name):
                found = found.updated(run.valid, self.of(run, other))
        return found.usable()


def _fitted(learned: Learned, context: ForecastContext, name: str) -> _Estimator:
    """From the recent runs, and the power that followed them."""
    runs, step = context.history.runs, context.site.step
    # Wind near the ground rises by day and wind aloft does not, so one's cycle gives way to the other's.
    plain = _Estimator(name).over(runs)
    waves = features.daily_waves(plain.time)
    swings = plain.power - uniform_filter1d(plain.power, DAY // step + 1, mode="nearest")
    excess = swings - waves @ learned.get("daily_cycle", np.zeros(2))
    estimator = _Estimator(name, 1, -2 * excess @ waves / (len(waves) + _CYCLE_PRIOR / step))

    estimated, given = estimator.over(runs), TimeSeries()
    for run in runs:
        if name in run.speeds:
            given = given.updated(run.valid, run.speeds[name])
    speeds = _FACTORS[:, None] * estimated.power
    misses = [(given.at(estimated.time) - speeds) / _SPEED_DEVIATION]
    if "curve" in learned:
        power = context.history.readings.at(estimated.time)
        expected = np.interp(speeds, *learned["curve"])
        misses.append((power - expected) / (_POWER_DEVIATION * learned["curve"][1].max() + 1e-9))
    squares = np.nansum(np.hstack(misses) ** 2, axis=1) * step / _INDEPENDENT
    usual = _usual_factor(learned, name)
    squares += (np.log(_FACTORS / (usual or 1)) / _FACTOR_DEVIATION * (4 if usual else 1)) ** 2
    weights = np.exp((squares.min() - squares) / 2)
    return estimator._replace(factor=float(np.average(_FACTORS, weights=weights)))


def _usual_factor(learned: Learned, name: str) -> float | None:
    """What the training data says, if it had a second height."""
    names, means = learned["names"].tolist(), learned["x_mean"]
    for number, other in enumerate(names):
        if other != name and other.startswith("speed_") and height_of(other):
            typical = (
                means[number] + np.array([-1, 1]) * learned["x_covariance"][number, number] ** 0.5
            )
            found = extrapolated(np.maximum(typical, 0), height_of(other), height_of(name)).mean()
            return float(means[names.index(name)] / found)
    return None


def _filled(run: WeatherRun, estimator: _Estimator, main: bool) -> WeatherRun:
    name = estimator.name
    if (other := _stand_in(run, name)) is None:
        return run
    nothing, estimate = np.full(len(run.valid), np.nan), estimator.of(run, other)
    missing = np.isnan(run.speeds.get(name, nothing)) & np.isfinite(estimate)
    height, source = name.removeprefix("speed_"), other.removeprefix("speed_")
    if {f"u_{source}", f"v_{source}"} <= run.values.keys():
        turn = np.arctan2(-run.values[f"u_{source}"], -run.values[f"v_{source}"])
    else:
        turn = np.radians(run.values.get(f"direction_{source}", nothing))
    found = {name: estimate, f"direction_{height}": np.degrees(turn) % 360}
    if np.isfinite(turn).any() and name not in run.values:
        found = {f"u_{height}": -estimate * np.sin(turn), f"v_{height}": -estimate * np.cos(turn)}
    values = {n: np.where(missing, new, run.values.get(n, nothing)) for n, new in found.items()}
    before = run.values.get(FROM_OTHER_HEIGHT, nothing)
    values[FROM_OTHER_HEIGHT] = np.fmax(before, np.where(missing, float(main), np.nan))
    return replace(run, values=run.values | values)


def restored(learned: Learned, context: ForecastContext) -> ForecastContext:
    """With every wind height that the model learned from, in the neighbours' runs too.

    `FROM_OTHER_HEIGHT` marks the estimates: 1 where the main height is one, and 0 for another.
    """
    site, history, names = context.site, context.history, learned["names"].tolist()
    if site.kind != "wind":
        return context
    lost = [
        name
        for name in names
        if height_of(name) and name.startswith("speed_")
        if any(_stand_in(run, name) for run in history.runs)
    ]
    for name in lost:
        main = name == features.main_driver(site, names)
        estimator = _Estimator(name, _usual_factor(learned, name) or 1)
        if main:
            estimator = _fitted(learned, context, name)
        each = {
            place: replace(own, runs=[_filled(run, estimator, main) for run in own.runs])
            for place, own in {**history.neighbours, site.id: history}.items()
        }
        history = replace(each.pop(site.id), neighbours=each)
    return replace(context, history=history) if lost else context
