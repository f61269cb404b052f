"""From weather to power by physics alone, as a share of capacity."""

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import DAY
from sunvane.models.history import WeatherRun

STANDARD_DENSITY = 1.225  # kg/m³
_GAS_CONSTANT = 287.05  # of dry air, J/(kg K)
_SHEAR = 1 / 7
_CUT_IN, _RATED = 3.0, 11.5  # m/s, of a usual modern turbine
_WAKE_AND_LOSSES = 0.95
# Turbines in a farm, and minutes in a step, do not all see one speed (Nørgaard and Holttinen, 2004).
_SPREAD, _SPREAD_WEIGHTS = np.array([0.85, 1, 1.15]), np.array([0.25, 0.5, 0.25])


def air_density(site: Site, columns: dict[str, Floats]) -> Floats | float:
    """At the hub, from the run's pressure and temperature, or else the standard atmosphere's."""
    ground = 101_325 * (1 - 2.25577e-5 * site.altitude) ** 5.25588
    usual = {"pressure": ground, "temp_air": 15 - 0.0065 * site.altitude}
    if not usual.keys() & columns.keys():
        return float(STANDARD_DENSITY * (1 - 2.25577e-5 * site.altitude) ** 4.25588)
    pressure, celsius = (
        np.nan_to_num(columns.get(name, np.nan), nan=value) for name, value in usual.items()
    )
    return np.asarray(pressure / (_GAS_CONSTANT * (celsius + 273.15)))


def at_standard_density(speed: Floats, density: Floats | float) -> Floats:
    """The speed that carries the same power in standard air (IEC 61400-12-1)."""
    return np.asarray(speed * (density / STANDARD_DENSITY) ** (1 / 3))


def hub_speed(site: Site, columns: dict[str, Floats]) -> Floats | None:
    """By the power law from the nearest height, with the shear between the two nearest if there are two."""
    heights = [int(n[6:-1]) for n in columns if n.startswith("speed_") and n[6:-1].isdecimal()]
    speed: Floats | None = None
    for rank, height in enumerate(
        heights := sorted(filter(None, heights), key=lambda h: abs(np.log(h / site.hub_height)))
    ):
        own, shear = columns[f"speed_{height}m"], np.array(_SHEAR)
        if other := heights[rank + 1 : rank + 2]:
            ratio = np.maximum(own, 0.1) / np.maximum(columns[f"speed_{other[0]}m"], 0.1)
            shear = np.clip(
                np.nan_to_num(np.log(ratio) / np.log(height / other[0]), nan=_SHEAR), 0, 0.5
            )
        scaled = own * (site.hub_height / height) ** shear
        speed = scaled if speed is None else np.where(np.isnan(speed), scaled, speed)
    return speed


def driver(site: Site, run: WeatherRun) -> Floats:
    """A run's irradiance, or its wind speed at the hub. NaN where it has none."""
    if site.kind == "solar":
        found = run.values.get("ghi")
    elif (found := run.hub_speeds.get(site.hub_height)) is None and run.speeds:
        found = hub_speed(site, run.speeds)
        assert found is not None
        run.hub_speeds[site.hub_height] = found
    return np.full(len(run.valid), np.nan) if found is None else found


def _curve(site: Site) -> tuple[Floats, Floats, int]:
    """The speeds and shares of the site's own power curve, and its last row at full power."""
    speeds, powers = np.array(site.power_curve).T
    return speeds, powers / powers.max(), int(np.flatnonzero(powers == powers.max())[-1])


def wind_share(site: Site, speed: Floats, density: Floats | float) -> Floats:
    """The site's own curve, or else a usual one smoothed over a farm. `high_wind` does the cut-out."""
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
    zenith, top = 90 - elevation, 1361 * (1 + 0.033 * np.cos(2 * np.pi * ends / DAY / 365.2422))
    tilt = min(abs(site.latitude), 35) if site.tilt is None else site.tilt
    facing = (180 if site.latitude >= 0 else 0) if site.azimuth is None else site.azimuth
    if site.tracking == "single-axis":
        angles = tracking.singleaxis(zenith, azimuth, site.tilt or 0, facing, max_angle=60)
        tilt, facing = (np.nan_to_num(angles[name]) for name in ("surface_tilt", "surface_azimuth"))
    elif site.tracking == "dual-axis":
        tilt, facing = np.minimum(zenith, 90), azimuth  # type: ignore[assignment]
    ghi = np.maximum(ghi, 0)
    parts = irradiance.erbs(ghi, zenith, ends // DAY % 365.2422 + 1, max_zenith=85)
    dni, dhi = np.minimum(parts["dni"], 0.8 * top), parts["dhi"]
    incidence = irradiance.aoi(tilt, facing, zenith, azimuth)
    plane = dni * np.maximum(np.cos(np.radians(incidence)), 0) * iam.ashrae(incidence)
    plane += irradiance.haydavies(tilt, facing, dhi, dni, top, np.minimum(zenith, 85), azimuth)
    plane += irradiance.get_ground_diffuse(tilt, ghi, 0.2)
    air, wind = (
        np.nan_to_num(columns.get(n, np.nan), nan=v)
        for n, v in (("temp_air", 15), ("speed_10m", 2))
    )
    peak = (site.dc_capacity or 1.1 * site.capacity) / site.capacity
    direct_current = 0.88 * pvsystem.pvwatts_dc(
        plane, temperature.faiman(plane, air, wind), peak, -0.0037
    )
    return np.asarray(
        np.clip(0.96 * direct_current, 0, (site.max_power or site.capacity) / site.capacity)
    )


def share(site: Site, ends: Ints, columns: dict[str, Floats]) -> Floats:
    """NaN where the run lacks wind or irradiance."""
    if site.kind == "solar":
        return solar_share(site, ends, columns.get("ghi", np.full(len(ends), np.nan)), columns)
    speed = hub_speed(site, columns)
    return (
        np.full(len(ends), np.nan)
        if speed is None
        else wind_share(site, speed, air_density(site, columns))
    )
