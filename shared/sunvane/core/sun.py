"""Where the sun stands over a site, for interval ends on the site's step."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import pandas as pd

from sunvane.core.arrays import Array, Floats, Ints, Mask
from sunvane.core.site import Site
from sunvane.core.times import DAY

# Positions are computed in fixed blocks, so a value never depends on what was asked with it.
_BLOCK = 8 * DAY


@lru_cache(maxsize=1 << 14)  # a site's forecasts use two
def _block(latitude: float, longitude: float, spacing: int, index: int) -> Floats:
    """Apparent elevation, azimuth and clear-sky ghi, as columns."""
    from pvlib import clearsky, solarposition  # slow to import, and wind sites never need it

    times = pd.to_datetime(np.arange(0, _BLOCK, spacing) + index * _BLOCK, unit="s", utc=True)
    angles = solarposition.ephemeris(times, latitude, longitude).round(6)
    elevation = angles["apparent_elevation"]
    return np.column_stack([elevation, angles["azimuth"], clearsky.haurwitz(90 - elevation)])


@lru_cache(maxsize=1 << 16)  # and six of these, which are a twenty-fourth of the size
def _sun_is_up(latitude: float, longitude: float, spacing: int, index: int) -> Mask:
    return _block(latitude, longitude, spacing, index)[:, 0] > 0


def _look_up(site: Site, times: Ints, block: Callable[..., Array] = _block) -> Array:
    spacing = site.step // 2
    blocks, within = np.divmod(times, _BLOCK)
    indices = sorted(set(blocks.ravel().tolist())) or [0]
    table = np.concatenate([block(site.latitude, site.longitude, spacing, n) for n in indices])
    rows = np.array(indices).searchsorted(blocks) * (_BLOCK // spacing) + within // spacing
    return np.asarray(table.take(rows, 0))


def position(site: Site, times: Ints) -> tuple[Floats, Floats]:
    """Apparent elevation and azimuth in degrees, at multiples of half the site's step."""
    rows = _look_up(site, times)
    return rows[..., 0], rows[..., 1]


def night(site: Site, ends: Ints) -> Mask:
    """Solar intervals with the sun down throughout, and for one step either side."""
    if site.kind != "solar":
        return np.zeros(len(ends), dtype=bool)
    around = ends + np.arange(-4, 3)[:, None] * (site.step // 2)
    return np.asarray(~_look_up(site, around, _sun_is_up).any(axis=0))


def scored_hours(site: Site, ends: Ints) -> Mask:
    """Intervals that scores count: all for wind, those with the sun up at their middle for solar."""
    if site.kind != "solar":
        return np.ones(len(ends), dtype=bool)
    return _look_up(site, ends - site.step // 2, _sun_is_up)


def clear_sky(site: Site, ends: Ints) -> Floats:
    """Mean clear-sky irradiance of each interval in W/m²: Haurwitz (1945), by Simpson's rule."""
    ghi = _look_up(site, ends[:, None] - np.arange(3) * (site.step // 2))[..., 2]
    return np.asarray((ghi[:, 0] + 4 * ghi[:, 1] + ghi[:, 2]) / 6)
