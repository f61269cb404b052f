"""A wind farm: an effective speed that is linear in the parameters, a power curve, and a level."""

from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter1d

from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import DAY
from sunvane.models import features, plant
from sunvane.models.fleet.adaptation import NetworkInputs, Response
from sunvane.models.fleet.timeline import WeatherTimeline
from sunvane.weather.catalogue import height_of

# Each parameter's usual value, and its standard deviation among plants.
PARAMETERS = {
    "level": (1.0, 0.08),
    "speed scale": (1.0, 0.15),
    "contrast": (0.0, 0.1),
    **{f"direction {term}": (0.0, 0.05) for term in range(4)},
    **{f"time of day {term}": (0.0, 0.04) for term in range(2)},
    "shear": (0.0, 0.2),
    "timing": (0.0, 0.1),
    "smoothing": (0.0, 0.2),
}
_TYPICAL_SPEED = 7.0  # m/s, about which "contrast" stretches the wind
_SPEEDS, _SPEED_ERROR = np.arange(0, 40, 0.1), 1.5  # m/s; the error smooths the power curve
_HOURS = (-6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 6)
_KERNEL = np.array([0, 0, 1, 2, 3, 4, 3, 2, 1, 0, 0]) / 16  # weights of `_HOURS`
_MIN_NOISE, _NOISE = 0.06, 0.36  # a reading's error is largest at half power
_MIN_LEVEL = 0.05


@lru_cache(maxsize=1024)
def _smoothed_curve(site: Site) -> tuple[Floats, Floats]:
    """The share of capacity at `_SPEEDS`, and its slope."""
    share = plant.wind_share(site, _SPEEDS, plant.STANDARD_DENSITY)
    curve = gaussian_filter1d(share, _SPEED_ERROR / _SPEEDS[1], mode="nearest")
    return curve, np.gradient(curve, _SPEEDS)


class WindFarm:
    def __init__(self, timeline: WeatherTimeline) -> None:
        self.timeline, site, columns = timeline, timeline.site, timeline.columns
        self._curve, self._slope = _smoothed_curve(site)
        self._raw = plant.at_standard_density(timeline.driver, plant.air_density(site, columns))
        window = timeline.around(self._raw, _HOURS)
        self._speed = speed = _KERNEL @ window
        speeds = sorted(
            (n for n in columns if n.startswith("speed_") and height_of(n)), key=height_of
        )
        main = features.main_driver(site, speeds or ["speed_100m"])
        direction = np.radians(timeline.column(main.replace("speed", "direction")))
        time_of_day = 2 * np.pi * (timeline.valid / DAY + (site.longitude or 0) / 360)
        waves = [
            wave(angle)
            for angle in (direction, 2 * direction, time_of_day)
            for wave in (np.sin, np.cos)
        ]
        # How much faster the lowest wind is than the usual shear would have it, at the hub.
        lowest = {name: columns[name] for name in speeds[:1]}
        from_lowest = plant.hub_speed(site, lowest) if len(speeds) > 1 else timeline.driver
        assert from_lowest is not None
        self._shear = np.nan_to_num(
            _KERNEL @ timeline.around(from_lowest - timeline.driver, _HOURS)
        )
        terms = [speed, speed - _TYPICAL_SPEED, *(speed * wave for wave in waves), self._shear]
        terms += [window[_HOURS.index(2)] - window[_HOURS.index(-2)], window.mean(axis=0) - speed]
        self._terms = np.nan_to_num(np.column_stack(terms))

    def response(self, parameters: Floats, rows: Ints) -> Response:
        level, terms = parameters[0], self._terms[rows]
        speed = terms @ parameters[1:]
        share, slope = (np.interp(speed, _SPEEDS, curve) for curve in (self._curve, self._slope))
        jacobian = np.column_stack([share, level * slope[:, None] * terms])
        noise = np.hypot(_MIN_NOISE, _NOISE * np.sqrt(share * (1 - share)))
        return Response(level * share, jacobian, max(level, _MIN_LEVEL) * noise)

    def inputs(self, parameters: Floats) -> NetworkInputs:
        timeline = self.timeline
        speed = np.where(np.isnan(self._raw), np.nan, self._terms @ parameters[1:])
        share = np.interp(speed, _SPEEDS, self._curve)
        shares, raw = timeline.around(share, _HOURS), timeline.around(self._raw, _HOURS)
        columns = [speed, *shares, shares.std(axis=0), raw[2:-2].std(axis=0), self._shear]
        columns += [raw[_HOURS.index(hour)] - self._speed for hour in (-1, 0, 1)]
        return NetworkInputs(columns, np.full(len(speed), max(parameters[0], _MIN_LEVEL)), share)
