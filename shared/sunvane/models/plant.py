"""From weather to power by physics alone, as a share of capacity."""

from itertools import zip_longest

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import DAY
from sunvane.models.history import WeatherRun
from sunvane.weather.catalogue import height_of

STANDARD_DENSITY = 1.225  # kg/m³
_GAS_CONSTANT = 287.05  # of dry air, J/(kg K)
_DAYS_PER_YEAR = 365.2422
YEAR = _DAYS_PER_YEAR * DAY
_SOLAR_CONSTANT = 1361  # W/m²

# Typical values, assumed for a plant that states none. No fit to data is recorded for them.
_SHEAR, _MAX_SHEAR = 1 / 7, 0.5  # exponents of the power law
_CUT_IN, _RATED = 3.0, 11.5  # m/s
_WAKE_AND_LOSSES = 0.95
_MAX_TILT, _MAX_ROTATION, _MAX_ZENITH = 35, 60, 85  # degrees
_MAX_BEAM, _ALBEDO = 0.8, 0.2  # shares of extraterrestrial and of global irradiance
_DC_AC_RATIO, _DC_EFFICIENCY, _INVERTER_EFFICIENCY = 1.1, 0.88, 0.96
_GAMMA_PDC = -0.0037  # per °C
_TEMP_AIR, _WIND_SPEED = 15, 2  # °C and m/s
# Turbines in a farm, and minutes in a step, do not all see one speed (Nørgaard and Holttinen, 2004).
_SPREAD, _SPREAD_WEIGHTS = np.array([0.85, 1, 1.15]), np.array([0.25, 0.5, 0.25])


def air_density(site: Site, columns: dict[str, Floats]) -> Floats | float:
    """At the hub, from the run's pressure and temperature, or else the standard atmosphere's."""
    ground = 101_325 * (1 - 2.25577e-5 * site.altitude) ** 5.25588
    standard = {"pressure": ground, "temp_air": 15 - 0.0065 * site.altitude}
    if not standard.keys() & columns.keys():
        return float(STANDARD_DENSITY * (1 - 2.25577e-5 * site.altitude) ** 4.25588)
    pressure, celsius = (
        np.nan_to_num(columns.get(name, np.nan), nan=value) for name, value in standard.items()
    )
    return np.asarray(pressure / (_GAS_CONSTANT * (celsius + 273.15)))


def at_standard_density(speed: Floats, density: Floats | float) -> Floats:
    """The speed that carries the same power in standard air (IEC 61400-12-1)."""
    return np.asarray(speed * (density / STANDARD_DENSITY) ** (1 / 3))


def hub_speed(site: Site, columns: dict[str, Floats]) -> Floats | None:
    """By the power law from the nearest height, with the shear between the two nearest if there are two."""
    heights = [height_of(n) for n in columns if n.startswith("speed_") and height_of(n)]
    heights.sort(key=lambda height: abs(np.log(height / site.hub_height)))
    speed: Floats | None = None
    for height, other in zip_longest(heights, heights[1:]):
        given, shear = columns[f"speed_{height}m"], np.array(_SHEAR)
        if other:
            ratio = np.maximum(given, 0.1) / np.maximum(columns[f"speed_{other}m"], 0.1)
            shear = np.nan_to_num(np.log(ratio) / np.log(height / other), nan=_SHEAR)
        scaled = given * (site.hub_height / height) ** np.clip(shear, 0, _MAX_SHEAR)
        speed = scaled if speed is None else np.where(np.isnan(speed), scaled, speed)
    return speed


def driver(site: Site, run: WeatherRun) -> Floats:
    """A run's irradiance, or its wind speed at the hub. NaN where it has none."""
    if site.kind == "solar":
        column = run.values.get("ghi")
    elif (column := run.hub_speeds.get(site.hub_height)) is None and run.speeds:
        column = hub_speed(site, run.speeds)
        assert column is not None
        run.hub_speeds[site.hub_height] = column
    return np.full(len(run.valid), np.nan) if column is None else column


def _curve(site: Site) -> tuple[Floats, Floats, int]:
    """The speeds and shares of the site's own power curve, and its last row at full power."""
    speeds, powers = np.array(site.power_curve).T
    return speeds, powers / powers.max(), int(np.flatnonzero(powers == powers.max())[-1])


def wind_share(site: Site, speed: Floats, density: Floats | float) -> Floats:
    """The site's own curve, or else a generic one smoothed over a farm. `high_wind` does the cut-out."""
    corrected = at_standard_density(speed, density)
    if site.power_curve:
        speeds, shares, peak = _curve(site)
        return np.asarray(np.interp(corrected, speeds[: peak + 1], shares[: peak + 1], left=0))
    cubes = (corrected[..., None] * _SPREAD) ** 3
    share = np.clip((cubes - _CUT_IN**3) / (_RATED**3 - _CUT_IN**3), 0, 1) @ _SPREAD_WEIGHTS
    return np.asarray(_WAKE_AND_LOSSES * share)


def storm_control(site: Site, speed: Floats) -> Floats | float:
    """The share of full power that the site's own curve keeps, where it falls off before cut-out."""
    if not site.power_curve:
        return 1.0
    speeds, shares, peak = _curve(site)
    return np.asarray(np.interp(speed, speeds[peak:], shares[peak:]))


def full_power_until(site: Site) -> float:
    """The speed from which the power curve falls off, or else the cut-out."""
    if not site.power_curve:
        return site.cut_out_speed
    speeds, _, peak = _curve(site)
    return min(float(speeds[peak]), site.cut_out_speed)


def solar_share(site: Site, ends: Ints, ghi: Floats, columns: dict[str, Floats]) -> Floats:
    """pvlib: Erbs's split, Hay and Davies's sky, Faiman's cell temperature, PVWatts, and the inverter's limit.

    `ghi` may have leading axes, for several skies at once.
    """
    from pvlib import iam, irradiance, pvsystem, temperature, tracking

    assert site.latitude is not None
    elevation, azimuth = sun.position(site, ends - site.step // 2)
    zenith = 90 - elevation
    dni_extra = _SOLAR_CONSTANT * (1 + 0.033 * np.cos(2 * np.pi * ends / DAY / _DAYS_PER_YEAR))
    tilt = min(abs(site.latitude), _MAX_TILT) if site.tilt is None else site.tilt
    facing = (180 if site.latitude >= 0 else 0) if site.azimuth is None else site.azimuth
    if site.tracking == "single-axis":
        angles = tracking.singleaxis(
            zenith, azimuth, site.tilt or 0, facing, max_angle=_MAX_ROTATION
        )
        tilt, facing = (np.nan_to_num(angles[name]) for name in ("surface_tilt", "surface_azimuth"))
    elif site.tracking == "dual-axis":
        tilt, facing = np.minimum(zenith, 90), azimuth  # type: ignore[assignment]
    ghi = np.maximum(ghi, 0)
    parts = irradiance.erbs(ghi, zenith, ends // DAY % _DAYS_PER_YEAR + 1, max_zenith=_MAX_ZENITH)
    dni, dhi = np.minimum(parts["dni"], _MAX_BEAM * dni_extra), parts["dhi"]
    incidence = irradiance.aoi(tilt, facing, zenith, azimuth)
    poa_global = dni * np.maximum(np.cos(np.radians(incidence)), 0) * iam.ashrae(incidence)
    capped_zenith = np.minimum(zenith, _MAX_ZENITH)
    poa_global += irradiance.haydavies(tilt, facing, dhi, dni, dni_extra, capped_zenith, azimuth)
    poa_global += irradiance.get_ground_diffuse(tilt, ghi, _ALBEDO)
    temp_air = np.nan_to_num(columns.get("temp_air", np.nan), nan=_TEMP_AIR)
    wind_speed = np.nan_to_num(columns.get("speed_10m", np.nan), nan=_WIND_SPEED)
    temp_cell = temperature.faiman(poa_global, temp_air, wind_speed)
    pdc0 = (site.dc_capacity or _DC_AC_RATIO * site.capacity) / site.capacity
    dc = _DC_EFFICIENCY * pvsystem.pvwatts_dc(poa_global, temp_cell, pdc0, _GAMMA_PDC)
    ac_limit = (site.max_power or site.capacity) / site.capacity
    return np.asarray(np.clip(_INVERTER_EFFICIENCY * dc, 0, ac_limit))


def clear_sky_share(site: Site, ends: Ints) -> Floats:
    return solar_share(site, ends, sun.clear_sky(site, ends), {})


def share(site: Site, ends: Ints, columns: dict[str, Floats]) -> Floats:
    """NaN where the run lacks wind or irradiance."""
    missing = np.full(len(ends), np.nan)
    if site.kind == "solar":
        return solar_share(site, ends, columns.get("ghi", missing), columns)
    speed = hub_speed(site, columns)
    return missing if speed is None else wind_share(site, speed, air_density(site, columns))
