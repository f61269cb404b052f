"""A solar plant: physics with its orientation and limit, times a level that depends on the sun."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Columns, Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR
from sunvane.models import features, plant
from sunvane.models.fleet.adaptation import NetworkInputs, Response
from sunvane.models.fleet.timeline import WeatherTimeline
from sunvane.models.history import TimeSeries

# Each parameter's usual value, and its standard deviation among plants. They add up to a logarithm.
PARAMETERS = {
    "level": (0.0, 0.25),
    "morning": (0.0, 0.08),
    "low sun": (0.0, 0.15),
    "noon": (0.0, 0.1),
}
_NIGHT_SCALE, CLEAR_SKY_OFFSET = 0.15, 50  # of capacity, and W/m²: dawn must not divide by zero
_HOURS = (-3, -2, -1, 0, 1, 2, 3)
_MIN_NOISE, _NOISE = 0.03, 0.25  # a reading's error, as shares of capacity and of clear-sky power
_MIN_DAYLIGHT = 0.05  # of capacity under a clear sky, for a reading's error to mean something
_USUAL_HEIGHT, _USUAL_SIDE = 0.6, 0.3  # they centre the terms, so that these hardly move the level
_NO_LIMIT = 10  # times the capacity

_TILTS, _TURNS = (5, 15, 25, 35, 45, 60), range(-90, 91, 15)  # degrees; turns from the equator
_TILT_DEVIATION, _TURN_DEVIATION, _USUAL_TILT = 15, 40, 30
_ORIENTATION_ROWS = 600
_SHAPE_MEMORY = 12 * HOUR  # of daylight, which counts as one reading; chosen on the tuning trials
_EDGE, _LEVELS = 0.85, np.geomspace(0.3, 1.8, 90)  # a quantile; factors on clear-sky power
_PLATEAU_WIDTH, _PLATEAU_TIME, _PLATEAU_DAYS = 0.01, 2 * HOUR, 3


class SolarPlant:
    def __init__(self, timeline: WeatherTimeline, limit: float) -> None:
        """`limit` is the inverter's, as a share of capacity."""
        self.timeline, self._limit = timeline, limit
        site, valid = timeline.site, timeline.valid
        self._clear = sun.clear_sky(site, valid)
        skies = np.stack([self._clear, timeline.driver])
        self._clear_power, self._physical = _unlimited_share(site, valid, skies, timeline.columns)
        elevation, azimuth = np.radians(sun.position(site, valid - site.step // 2))
        self._height, east = np.maximum(np.sin(elevation), 0), np.cos(elevation) * np.sin(azimuth)
        self._terms = np.column_stack(
            [1 + 0 * east, east, _USUAL_HEIGHT - self._height, _USUAL_SIDE - east**2]
        )
        # Equally likely shares of capacity at a level of 1, as row × draw. The network's are better.
        self.draws = self._physical[:, None]

    def response(self, parameters: Floats, rows: Ints) -> Response:
        terms, draws = self._terms[rows], self.draws[rows]
        level = np.exp(terms @ parameters)
        power = level[:, None] * draws
        jacobian = terms * (power * (power < self._limit)).mean(axis=1)[:, None]
        spread = draws.std(axis=1) if draws.shape[1] > 1 else _NOISE * self._clear_power[rows]
        mean = np.minimum(power, self._limit).mean(axis=1)
        return Response(mean, jacobian, np.hypot(_MIN_NOISE, level * spread))

    def inputs(self, parameters: Floats) -> NetworkInputs:
        timeline, scale = self.timeline, self._clear_power + _NIGHT_SCALE
        index = timeline.driver / (self._clear + CLEAR_SKY_OFFSET)
        weights = timeline.around(self._clear, _HOURS) + 1
        window = np.where(weights > CLEAR_SKY_OFFSET, timeline.around(index, _HOURS), index)
        guess = self._physical / scale
        columns = [guess, self._clear_power / scale, self._height, *window, window.std(axis=0)]
        columns += [np.average(window, 0, weights), self._terms[:, 1]]
        level = np.exp(self._terms @ parameters)
        by_day = np.where(self._clear_power > _MIN_DAYLIGHT, guess, np.nan)
        return NetworkInputs(columns, level * scale, by_day)


def _unlimited_share(site: Site, valid: Ints, ghi: Floats, columns: Columns) -> Floats:
    """The inverter's limit applies only after the level."""
    unlimited = site.model_copy(update={"max_power": _NO_LIMIT * site.capacity})
    return plant.solar_share(unlimited, valid, ghi, columns)


def inverter_limit(site: Site, shares: TimeSeries) -> float | None:
    """A plateau at the top of a solar site's readings on several days, unless `max_power` is given."""
    top = float(shares.power.max(initial=0))
    if site.kind != "solar" or site.max_power or not top:
        return None
    on_top = shares.time[shares.power >= (1 - _PLATEAU_WIDTH) * top]
    solar_days = (on_top + round((site.longitude or 0) / 360 * DAY)) // DAY
    counts = np.unique(solar_days, return_counts=True)[1]
    # A clear noon is as flat for an hour, but not for longer.
    return top if ((counts - 1) * site.step >= _PLATEAU_TIME).sum() >= _PLATEAU_DAYS else None


def turned(site: Site, angles: Sequence[float]) -> Site:
    """With that tilt and azimuth; or as it is, if there are none."""
    return site.model_copy(update={"tilt": angles[0], "azimuth": angles[1]}) if angles else site


def orientation(site: Site, shares: TimeSeries, limit: float) -> tuple[float, ...]:
    """The likeliest tilt and azimuth of fixed panels. Empty unless either needs to be fitted.

    Clear-sky power is fitted to the upper edge of the readings, so errors of the weather forecast
    play no part.
    """
    if site.kind != "solar" or site.tracking != "fixed" or None not in (site.tilt, site.azimuth):
        return ()
    if not len(rows := np.flatnonzero(sun.scored_hours(site, shares.time))):
        return ()
    evidence = len(rows) * site.step / _SHAPE_MEMORY
    rows = features.subsample(rows, _ORIENTATION_ROWS)
    valid, clear = shares.time[rows], sun.clear_sky(site, shares.time[rows])
    equator = 180 if (site.latitude or 0) >= 0 else 0

    def cost(angles: tuple[float, ...]) -> float:
        clear_power = _LEVELS[:, None] * _unlimited_share(turned(site, angles), valid, clear, {})
        errors = shares.power[rows] - np.minimum(clear_power, limit)
        loss = np.maximum(_EDGE * errors, (_EDGE - 1) * errors).mean(axis=1).min() + 1e-6
        turn = (angles[1] - equator + 180) % 360 - 180
        prior = ((angles[0] - _USUAL_TILT) / _TILT_DEVIATION) ** 2 + (turn / _TURN_DEVIATION) ** 2
        return float(evidence * np.log(loss) + prior / 2)  # errors as an asymmetric Laplace

    tilts = _TILTS if site.tilt is None else [site.tilt]
    azimuths = (
        [(equator + turn) % 360 for turn in _TURNS] if site.azimuth is None else [site.azimuth]
    )
    return min(product(tilts, azimuths), key=cost)
