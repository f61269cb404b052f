"""Predictors from weather runs, and the table of past runs beside the power that followed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Array, Columns, Floats, Ints, Mask
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR
from sunvane.messages import Fallback
from sunvane.models.base import InsufficientHistoryError, Learned, TrainingContext
from sunvane.models.history import WeatherRun
from sunvane.weather.catalogue import FROM_CLOUD, drivers, height_of, informative, statistic_of

HEAVY_TAILED = ("precipitation", "cloud_liquid_water", "cloud_ice_water")
VALIDATION_SPAN = 60 * DAY  # as in Alessandrini et al. (2015)
# The data that these were chosen on is not recorded.
MAX_TRAINING_SPAN = 3 * 366 * DAY
MIN_ROWS = 48
_MIN_COVERAGE = 0.7  # of the training rows, for a variable to be a predictor
_CURRENT_RUNS = 4  # a variable that is in none of the last so many runs is no longer delivered
_NEW_HEIGHT_AFTER = 60 * DAY
_NEARLY_A_YEAR = 330 * DAY
_SEARCH_LIFETIME, _SEARCH_GROWTH = 28 * DAY, 1.5  # the age, or growth in rows, that ends a search
_CURVE_POINTS = 16


def predictors(site: Site, valid: Ints, values: Columns) -> Columns:
    """A run's variables, with wind as speed and direction, and for solar the sun's position.

    An ensemble's spread and quantiles are left out: `ensembles` reads those.
    """
    columns = {name: column for name, column in values.items() if not statistic_of(name)}
    for name in values:
        if name.startswith("u_") and f"v_{name[2:]}" in values:
            height, u, v = name[2:], columns.pop(name), columns.pop(f"v_{name[2:]}")
            polar = {"speed": np.hypot(u, v), "direction": np.degrees(np.arctan2(-u, -v)) % 360}
            for (
                part,
                derived,
            ) in polar.items():  # a feed may have changed from one form to the other
                given = columns.get(f"{part}_{height}", derived)
                columns[f"{part}_{height}"] = np.where(np.isnan(derived), given, derived)
    if site.kind == "solar":
        elevation, azimuth = sun.position(site, valid)
        computed = {"sun_elevation": np.maximum(elevation, 0), "sun_azimuth": azimuth}
        for name, angle in computed.items():
            given = columns.get(name, angle)
            columns[name] = np.where(np.isnan(given), angle, given)
    return columns


def is_angle(name: str) -> bool:
    return name.startswith("direction_") or name in ("sun_azimuth", "sun_elevation")


def main_driver(site: Site, names: Sequence[str]) -> str:
    """The predictor that matters most: irradiance, or the wind nearest to a usual hub height."""
    speeds = [name for name in names if name.startswith("speed_") and height_of(name)]
    if site.kind == "wind" and speeds:
        return min(speeds, key=lambda name: abs(np.log(height_of(name) / 100)))
    return "ghi" if "ghi" in names else names[0]


def lead_hours(run: WeatherRun, rows: Ints) -> Floats:
    return (run.valid[rows] - run.issue_time) / HOUR


def day_angle(times: Ints) -> Floats:
    """The time of day in radians."""
    return 2 * np.pi * (times % DAY) / DAY


def daily_waves(times: Ints) -> Floats:
    """The cosine and sine of the time of day, as columns."""
    return np.column_stack([wave(day_angle(times)) for wave in (np.cos, np.sin)])


def spans_a_year(times: Ints) -> Array:
    """Whether the season can be learned from these times."""
    return np.array(np.ptp(times) > _NEARLY_A_YEAR)


def days_per_reading(site: Site) -> float:
    """Solar readings count double, since only those by day are used."""
    return site.step / DAY * (2 if site.kind == "solar" else 1)


def matrix(columns: Columns, names: Sequence[str], length: int) -> Floats:
    missing = np.full(length, np.nan)
    return np.column_stack([columns.get(name, missing) for name in names])


@dataclass(frozen=True)
class Samples:
    """One row for each step of each past run of one source."""

    site: Site
    runs: list[WeatherRun]
    issue: Ints
    valid: Ints
    names: list[str]
    x: Floats
    power: Floats  # NaN where no sound reading is known
    usable: Mask  # has a reading and all predictors, and is not at night

    @property
    def source(self) -> str:
        return self.runs[0].source

    @property
    def lead(self) -> Floats:
        return (self.valid - self.issue) / HOUR

    def column(self, name: str) -> Floats:
        return self.x[:, self.names.index(name)]

    def usable_rows(self, at_most: int) -> Ints:
        return subsample(np.flatnonzero(self.usable), at_most)

    def summary(self) -> Learned:
        """What `inputs` needs to build the same columns from a new run, and `safeguards` to judge them."""
        x, power = self.x[self.usable], self.power[self.usable]
        driver = x[:, self.names.index(main_driver(self.site, self.names))]
        groups = np.array_split(np.argsort(driver), min(len(x), _CURVE_POINTS))
        waves = daily_waves(self.valid[self.usable])
        return {
            "source": np.array(self.source),
            "names": np.array(self.names),
            "x_mean": x.mean(axis=0),
            "x_covariance": np.atleast_2d(np.cov(x, rowvar=False)),
            "x_range": np.array([x.min(axis=0), x.max(axis=0)]),
            "curve": np.array([[axis[g].mean() for g in groups] for axis in (driver, power)]),
            "daily_cycle": 2 * (driver - driver.mean()) @ waves / len(x),
            "from_cloud": np.array(np.mean([FROM_CLOUD in run.values for run in self.runs]) > 0.5),
        }


def training_runs(training: TrainingContext, source: str) -> list[WeatherRun]:
    """A source's runs to learn from.

    If its wind has moved to another height, these are the runs from before, until those at the new
    height amount to two months.
    """
    runs = [run for run in training.history.runs if run.source == source]
    runs = [run for run in runs if run.issue_time > runs[-1].issue_time - MAX_TRAINING_SPAN]
    driven = [(run, names) for run in runs if (names := drivers(training.site.kind, run.values))]
    if not driven:
        return runs
    new = [run for run, names in driven if names & driven[-1][1]]
    old = [run for run, names in driven if not names & driven[-1][1]]
    if len(new) >= len(old):
        return new
    lasted = new[-1].issue_time - old[-1].issue_time
    return new if lasted >= _NEW_HEIGHT_AFTER else old


def samples(training: TrainingContext, at_least: int = MIN_ROWS) -> Samples:
    """The training table of the most preferred source that has `at_least` usable rows."""
    for source in training.sources:
        runs = training_runs(training, source)
        if runs and (table := _table(training, runs)) and table.usable.sum() >= at_least:
            return table
    raise InsufficientHistoryError


def _table(training: TrainingContext, runs: list[WeatherRun]) -> Samples | None:
    site = training.site
    valid = np.concatenate([run.valid for run in runs])
    issue = np.repeat([run.issue_time for run in runs], [len(run.valid) for run in runs])
    # Variables that the source no longer delivers would be missing from every forecast.
    delivered = {name for run in runs[-_CURRENT_RUNS:] for name in run.values}
    heights = set(map(height_of, delivered)) - {0}
    all_names = {name for run in runs for name in run.values}
    current = sorted(delivered | {name for name in all_names if height_of(name) in heights})
    stacked = np.concatenate([matrix(run.values, current, len(run.valid)) for run in runs])
    values = dict(zip(current, stacked.T, strict=True))
    power = training.history.readings.at(valid)
    known = np.isfinite(power) & informative(site.kind, values) & ~sun.night(site, valid)
    if not known.any():
        return None
    columns = predictors(site, valid, values)
    names = [
        name
        for name, column in sorted(columns.items())
        if np.isfinite(column[known]).mean() >= _MIN_COVERAGE and np.nanstd(column[known]) > 1e-12
    ]
    if not names:
        return None
    x = matrix(columns, names, len(valid))
    usable = known & np.isfinite(x).all(axis=1)
    return Samples(site, runs, issue, valid, names, x, np.clip(power, 0, training.limit), usable)


def inputs(learned: Learned, site: Site, run: WeatherRun) -> tuple[Floats, Mask]:
    """A run as the columns that a model was trained on, and which values had to be estimated."""
    columns = predictors(site, run.valid, run.values)
    return imputed(learned, matrix(columns, learned["names"].tolist(), len(run.valid)))


def imputed(learned: Learned, x: Floats) -> tuple[Floats, Mask]:
    """A missing value gets its linear regression on those present: wind at 10 m stands in for 100 m."""
    missing = np.isnan(x)
    if not missing.any():
        return x, missing
    mean, covariance = learned["x_mean"], learned["x_covariance"]
    for pattern in np.unique(missing[missing.any(axis=1)], axis=0):
        rows, present = np.flatnonzero((missing == pattern).all(axis=1)), ~pattern
        slopes = (
            np.linalg.pinv(covariance[np.ix_(present, present)])
            @ covariance[np.ix_(present, pattern)]
        )
        x[np.ix_(rows, pattern)] = (
            mean[pattern] + (x[np.ix_(rows, present)] - mean[present]) @ slopes
        )
    return x, missing


def partial_weather(missing: Mask) -> Array:
    """The fallback of each row, given which of the values that it uses were estimated."""
    return np.array([None, Fallback.PARTIAL_WEATHER]).take(missing.any(axis=1).astype(int))


def can_reuse_search(training: TrainingContext, table: Samples, settings: str) -> bool:
    """Whether the last hyperparameter search is recent, on like data and with the same settings."""
    previous = training.previous
    return (
        previous is not None
        and str(previous["settings"]) == settings
        and str(previous["source"]) == table.source
        and previous["names"].tolist() == table.names
        and 0 <= training.now - int(previous["chosen_at"]) < _SEARCH_LIFETIME
        and table.usable.sum() < _SEARCH_GROWTH * int(previous["chosen_on"])
    )


def search_record(
    training: TrainingContext, table: Samples, settings: str, reused: bool
) -> Learned:
    """When and on what a search was made, for `can_reuse_search` at the next fit."""
    if reused and training.previous:
        return {name: training.previous[name] for name in ("settings", "chosen_at", "chosen_on")}
    return {
        "settings": np.array(settings),
        "chosen_at": np.array(training.now),
        "chosen_on": np.array(table.usable.sum()),
    }


def validation_start(valid: Ints) -> int:
    """Where the last 60 days begin, or the last third of a shorter history."""
    first, last = int(valid.min()), int(valid.max())
    return last - min(VALIDATION_SPAN, (last - first) // 3)


def subsample(rows: Ints, at_most: int) -> Ints:
    """At most so many rows, the same ones every time, and at random, so that no hour is favoured."""
    if len(rows) <= at_most:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, at_most, replace=False))


def week_folds(valid: Ints, folds: int) -> Ints:
    """A fold for each row. Whole weeks stay together, since close hours share their errors."""
    span = int(np.ptp(valid)) + 1
    block = 7 * DAY if span >= 2 * folds * 7 * DAY else -(-span // (2 * folds))
    _, number = np.unique((valid - valid.min()) // block, return_inverse=True)
    return np.asarray(number % folds)


def speed_and_direction(site: Site, names: list[str], x: Floats) -> tuple[Floats, Floats]:
    """The main speed among these predictors, and its direction, or zeros if there is none."""
    columns, speed = dict(zip(names, x.T, strict=True)), main_driver(site, names)
    direction = f"direction_{speed.removeprefix('speed_')}"
    return columns[speed], columns.get(direction, np.zeros(len(x)))
