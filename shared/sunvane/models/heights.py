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
_DECORRELATION_TIME = 8 * HOUR
_CYCLE_PRIOR = 2 * DAY  # with so much data, half of an observed daily cycle is corrected
_TRAINED_PRECISION = 4  # how much narrower the prior is if the training data had both heights
_MIN_SPEED, _MIN_SHEAR = 0.5, 0.08  # bounds within the power law


def extrapolated(speed: Floats, height: int, to: int) -> Floats:
    """By the power law, with shear that falls as the wind rises (Justus and Mikhail, 1976)."""
    log_speed = np.log(np.maximum(speed, _MIN_SPEED))
    shear = (0.37 - 0.088 * log_speed) / (1 - 0.088 * np.log(height / 10))
    return np.asarray(speed * (to / height) ** np.maximum(shear, _MIN_SHEAR))


def _nearest_substitute(run: WeatherRun, name: str) -> str | None:
    """The run's speed nearest in height, if the run lacks `name` at steps that have that one."""
    missing = np.isnan(run.speeds[name]) if name in run.speeds else None
    if missing is not None and not missing.any():
        return None
    others = [n for n, s in run.speeds.items() if missing is None or np.isfinite(s[missing]).any()]
    return min(others, key=lambda n: abs(np.log(height_of(n) / height_of(name))), default=None)


class _SpeedEstimator(NamedTuple):
    name: str
    factor: float = 1
    cycle: Floats = np.zeros(2)

    def of(self, run: WeatherRun, other: str) -> Floats:
        speed = extrapolated(run.speeds[other], height_of(other), height_of(self.name))
        return np.maximum(self.factor * (speed + features.daily_waves(run.valid) @ self.cycle), 0)

    def over(self, runs: list[WeatherRun]) -> TimeSeries:
        speeds = TimeSeries()
        for run in runs:
            if other := _nearest_substitute(run, self.name):
                speeds = speeds.updated(run.valid, self.of(run, other))
        return speeds.usable()


def _fit_estimator(learned: Learned, context: ForecastContext, name: str) -> _SpeedEstimator:
    """An estimator of the speed `name`, fitted to the recent runs and the readings that followed."""
    runs, step = context.history.runs, context.site.step
    # Wind near the ground rises by day and wind aloft does not, so the daily cycle is replaced.
    uncorrected = _SpeedEstimator(name).over(runs)
    waves = features.daily_waves(uncorrected.time)
    anomaly = uncorrected.power - uniform_filter1d(
        uncorrected.power, DAY // step + 1, mode="nearest"
    )
    excess = anomaly - waves @ learned.get("daily_cycle", np.zeros(2))
    estimator = _SpeedEstimator(name, 1, -2 * excess @ waves / (len(waves) + _CYCLE_PRIOR / step))

    estimated, given = estimator.over(runs), TimeSeries()
    for run in runs:
        if name in run.speeds:
            given = given.updated(run.valid, run.speeds[name])
    speeds = _FACTORS[:, None] * estimated.power
    residuals = [(given.at(estimated.time) - speeds) / _SPEED_DEVIATION]
    if "curve" in learned:
        power = context.history.readings.at(estimated.time)
        expected = np.interp(speeds, *learned["curve"])
        residuals.append((power - expected) / (_POWER_DEVIATION * learned["curve"][1].max() + 1e-9))
    squares = np.nansum(np.hstack(residuals) ** 2, axis=1) * step / _DECORRELATION_TIME
    trained = _trained_factor(learned, name)
    precision = _TRAINED_PRECISION if trained else 1
    squares += (np.log(_FACTORS / (trained or 1)) / _FACTOR_DEVIATION * precision) ** 2
    weights = np.exp((squares.min() - squares) / 2)
    return estimator._replace(factor=float(np.average(_FACTORS, weights=weights)))


def _trained_factor(learned: Learned, name: str) -> float | None:
    """The factor on the power law in the training data, if that had a second height."""
    names, means = learned["names"].tolist(), learned["x_mean"]
    for number, other in enumerate(names):
        if other != name and other.startswith("speed_") and height_of(other):
            deviation = learned["x_covariance"][number, number] ** 0.5
            typical = np.maximum(means[number] + np.array([-1, 1]) * deviation, 0)
            estimate = extrapolated(typical, height_of(other), height_of(name)).mean()
            return float(means[names.index(name)] / estimate)
    return None


def _filled(run: WeatherRun, estimator: _SpeedEstimator, main: bool) -> WeatherRun:
    name = estimator.name
    if (other := _nearest_substitute(run, name)) is None:
        return run
    absent, estimate = np.full(len(run.valid), np.nan), estimator.of(run, other)
    missing = np.isnan(run.speeds.get(name, absent)) & np.isfinite(estimate)
    height, source = name.removeprefix("speed_"), other.removeprefix("speed_")
    if {f"u_{source}", f"v_{source}"} <= run.values.keys():
        direction = np.arctan2(-run.values[f"u_{source}"], -run.values[f"v_{source}"])
    else:
        direction = np.radians(run.values.get(f"direction_{source}", absent))
    wind = {name: estimate, f"direction_{height}": np.degrees(direction) % 360}
    if np.isfinite(direction).any() and name not in run.values:
        wind = {
            f"u_{height}": -estimate * np.sin(direction),
            f"v_{height}": -estimate * np.cos(direction),
        }
    values = {n: np.where(missing, new, run.values.get(n, absent)) for n, new in wind.items()}
    before = run.values.get(FROM_OTHER_HEIGHT, absent)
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
        if any(_nearest_substitute(run, name) for run in history.runs)
    ]
    for name in lost:
        main = name == features.main_driver(site, names)
        estimator = _SpeedEstimator(name, _trained_factor(learned, name) or 1)
        if main:
            estimator = _fit_estimator(learned, context, name)
        by_site = {
            site_id: replace(past, runs=[_filled(run, estimator, main) for run in past.runs])
            for site_id, past in {**history.neighbours, site.id: history}.items()
        }
        history = replace(by_site.pop(site.id), neighbours=by_site)
    return replace(context, history=history) if lost else context
