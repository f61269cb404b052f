"""Simulated plants and weather runs, built on the typical weather years that ship with pvlib.

The year's weather is taken as the truth. A run is that truth, smoothed, with errors that last for
hours and grow with the lead. Every value follows from the site and the time alone. The
coefficients describe no real plant or weather model.
"""

import zlib
from functools import cache
from importlib.resources import files

import numpy as np
from pvlib import iotools, irradiance, pvsystem, temperature
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from scipy.special import expit, logit

from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import HOUR
from sunvane.messages import RawRun

_YEAR_HOURS = 8760
_YEAR_START = 1_735_689_600  # 2025-01-01T00:00Z
_RUN_HOURS = 84
_SPIN_UP_HOURS = 48  # of the noise filter
_MAX_CLEAR_SKY_INDEX = 1.08
SOLAR_PLACE = {"latitude": 36.1, "longitude": -79.95, "timezone": "America/New_York"}
WIND_PLACE = {"latitude": 55.32, "longitude": -160.52, "timezone": "America/Anchorage"}


@cache
def _typical_year(kind: str) -> dict[str, Floats]:
    """Hourly weather from the start of the year in UTC: Sand Point for wind, Greensboro for solar."""
    name = "703165TY.csv" if kind == "wind" else "723170TYA.CSV"
    frame, metadata = iotools.read_tmy3(str(files("pvlib") / "data" / name), map_variables=True)
    columns = ("ghi", "temp_air", "wind_speed", "wind_direction")
    year = {name: np.roll(frame[name].to_numpy(float), 1 - int(metadata["TZ"])) for name in columns}
    if kind == "wind":
        direction = np.radians(year["wind_direction"])
        east = gaussian_filter1d(year["wind_speed"] * np.sin(direction), 3, mode="wrap")
        north = gaussian_filter1d(year["wind_speed"] * np.cos(direction), 3, mode="wrap")
        return {
            "speed": 1.45 * gaussian_filter1d(year["wind_speed"], 1.5, mode="wrap"),
            "direction": np.arctan2(east, north),
        }
    latitude, longitude = metadata["latitude"], metadata["longitude"]
    station = Site(id="year", kind="solar", capacity=1, latitude=latitude, longitude=longitude)
    clear = sun.clear_sky(station, _YEAR_START + HOUR * np.arange(_YEAR_HOURS))
    daylight = np.flatnonzero(clear > 60)
    index = np.interp(np.arange(_YEAR_HOURS), daylight, year["ghi"][daylight] / clear[daylight])
    clearness = logit(np.clip(index / _MAX_CLEAR_SKY_INDEX, 0.04, 0.97))
    return {"clearness": clearness, "temp_air": year["temp_air"]}


def noise(length: int, rho: float, *seed: object) -> Floats:
    """Hourly AR(1) noise with unit variance and the lag-one autocorrelation `rho`."""
    rng = np.random.default_rng(zlib.crc32(repr(seed).encode()))
    shocks = rng.standard_normal(length + _SPIN_UP_HOURS)
    return np.asarray(lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)[_SPIN_UP_HOURS:])


class Plant:
    def __init__(self, site: Site) -> None:
        self.site, self._year = site, _typical_year(site.kind)
        self._driver = self._year["speed" if site.kind == "wind" else "clearness"]
        local_effects = noise(_YEAR_HOURS, 0.8, site.id, "local").astype(np.float32)
        self._truth = self._driver + 0.35 * local_effects

    def power(self, ends: Ints) -> Floats:
        """Mean power in the hours that end at these times."""
        site, hour = self.site, _hour_of_year(ends)
        if site.kind == "wind":
            wake = 1 - 0.08 * np.cos(self._year["direction"][hour] - 1) ** 8
            power_curve = 1.04 * expit((self._truth[hour] * wake - 8.3) / 1.45) - 0.03
            share = 0.98 * np.clip(power_curve, 0, 1)
            share *= np.clip((27 - self._truth[hour]) / 4, 0, 1)  # turbines cut out around 25 m/s
        else:
            ghi = _MAX_CLEAR_SKY_INDEX * expit(self._truth[hour]) * sun.clear_sky(site, ends)
            elevation, azimuth = sun.position(site, ends - HOUR // 2)
            zenith = 90 - elevation
            erbs = irradiance.erbs(ghi, zenith, hour // 24 + 1)
            poa_global = irradiance.get_total_irradiance(
                site.tilt, site.azimuth, zenith, azimuth, erbs["dni"], ghi, erbs["dhi"]
            )["poa_global"]
            temp_cell = temperature.faiman(poa_global, self._year["temp_air"][hour])
            share = np.clip(0.88 * pvsystem.pvwatts_dc(poa_global, temp_cell, 1.15, -0.004), 0, 1)
        return np.asarray(site.capacity * share).round(3)

    def run(self, source: str, issue_time: int, available_at: int) -> RawRun:
        site, lead = self.site, np.arange(1, _RUN_HOURS + 1)
        valid = issue_time + HOUR * lead
        hour = _hour_of_year(valid)
        smooth = gaussian_filter1d(self._driver[hour], 1.5)
        # Most of the error is the weather system's, which nearby sites share.
        shared_error = noise(_RUN_HOURS, 0.92, site.kind, issue_time)
        error = 0.85 * shared_error + 0.5 * noise(_RUN_HOURS, 0.85, site.id, issue_time)
        if site.kind == "wind":
            speed = np.abs(0.95 * smooth + (0.8 + 0.022 * lead) * error)
            direction_error = noise(_RUN_HOURS, 0.9, "turn", issue_time)
            direction = self._year["direction"][hour] + (0.1 + 0.004 * lead) * direction_error
            values = {"u_100m": -speed * np.sin(direction), "v_100m": -speed * np.cos(direction)}
        else:
            clearness = expit(smooth + (0.6 + 0.014 * lead) * error)
            values = {
                "ghi": 1.1 * clearness * sun.clear_sky(site, valid),
                "cloud_cover": np.clip(1.25 * (1 - clearness) - 0.1, 0, 1),
                "temp_air": self._year["temp_air"][hour] + (0.8 + 0.02 * lead) * error,
            }
        return RawRun.model_construct(
            site=site.id,
            source=source,
            issue_time=issue_time,
            valid_time=valid.tolist(),
            variables={name: column.round(2).tolist() for name, column in values.items()},
            revision=0,
            available_at=available_at,
        )


def _hour_of_year(times: Ints) -> Ints:
    return (times - _YEAR_START) // HOUR % _YEAR_HOURS
