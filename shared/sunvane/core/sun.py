"""Where the sun stands over a site, for interval ends on the site's step."""

from functools import lru_cache

import numpy as np
import pandas as pd

from sunvane.core.arrays import Floats, Ints, Mask
from sunvane.core.site import Site
from sunvane.core.times import DAY

# Positions are computed in fixed blocks, so a value never depends on what was asked with it.
_BLOCK = 8 * DAY


@lru_cache(maxsize=1 << 14)  # a site uses six
def _block(latitude: float, longitude: float, spacing: int, index: int) -> Floats:
    """Apparent elevation, azimuth and clear-sky ghi, as columns."""
    from pvlib import clearsky, solarposition  # slow to import, and wind sites never need it

    times = pd.to_datetime(np.arange(0, _BLOCK, spacing) + index * _BLOCK, unit="s", utc=True)
    angles = solarposition.ephemeris(times, latitude, longitude).round(6)
    elevation = angles["apparent_elevation"]
    return np.column_stack([elevation, angles["azimuth"], clearsky.haurwitz(90 - elevation)])


def _look_up(site: Site, times: Ints) -> Floats:
    spacing = site.step // 2
    blocks, within = np.divmod(times, _BLOCK)
    rows = np.empty((*times.shape, 3))
    for index in np.unique(blocks).tolist():
        here = blocks == index
        rows[here] = _block(site.latitude, site.longitude, spacing, index)[within[here] // spacing]
    return rows


def position(site: Site, times: Ints) -> tuple[Floats, Floats]:
    """Apparent elevation and azimuth in degrees, at multiples of half the site's step."""
    rows = _look_up(site, times)
    return rows[..., 0], rows[..., 1]


def night(site: Site, ends: Ints) -> Mask:
    """Solar intervals with the sun down throughout, and for one step either side."""
    if site.kind != "solar":
        return np.zeros(len(ends), dtype=bool)
    elevation, _ = position(site, ends[:, None] + np.arange(-4, 3) * (site.step // 2))
    return np.asarray((elevation <= 0).all(axis=1))


def scored_hours(site: Site, ends: Ints) -> Mask:
    """Intervals that scores count: all for wind, those with the sun up at their middle for solar."""
    if site.kind != "solar":
        return np.ones(len(ends), dtype=bool)
    return position(site, ends - site.step // 2)[0] > 0


def clear_sky(site: Site, ends: Ints) -> Floats:
    """Mean clear-sky irradiance of each interval in W/m²: Haurwitz (1945), by Simpson's rule."""
    ghi = _look_up(site, ends[:, None] - np.arange(3) * (site.step // 2))[..., 2]
    return np.asarray((ghi[:, 0] + 4 * ghi[:, 1] + ghi[:, 2]) / 6)
