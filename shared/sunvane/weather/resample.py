"""From a weather model's own steps to a site's."""

import numpy as np

from sunvane import sun
from sunvane.arrays import Floats, Ints, Mask
from sunvane.site import Site
from sunvane.times import HOUR, ceil_to
from sunvane.weather.catalogue import SUNLIGHT, describe

LONGEST_STEP = 12 * HOUR
_DUSK = 5.0  # W/m² added to the clear sky, so that the index stays finite at sunrise


def to_site_step(
    site: Site, issue_time: int, valid: Ints, values: dict[str, Floats]
) -> tuple[Ints, dict[str, Floats]]:
    """A run on the site's step. Nothing is invented across a hole in the run: that stays NaN."""
    widths = _widths(valid, site.step)
    if (widths == site.step).all() and not (valid % site.step).any():
        ends = np.arange(valid[0], valid[-1] + 1, site.step)
        placed = {name: np.full(len(ends), np.nan) for name in values}
        for name, column in values.items():
            placed[name][(valid - valid[0]) // site.step] = column
        return ends, placed

    start = max(int(valid[0] - widths[0]), min(issue_time, int(valid[0])))
    ends = np.arange(ceil_to(start + 1, site.step), valid[-1] + 1, site.step)
    resampled = {}
    for name, column in values.items():
        variable = describe(name)
        if name.startswith("sun_") and variable:
            continue  # models compute these exactly
        if not len(ends):
            resampled[name] = np.empty(0)
        elif name in SUNLIGHT and site.latitude is not None and site.longitude is not None:
            resampled[name] = _sunlight(site, ends, valid, widths, column)
        elif name == "precipitation":
            resampled[name] = _means(ends, site.step, valid, widths, column / widths) * site.step
        elif variable and variable.over_interval:
            resampled[name] = _means(ends, site.step, valid, widths, column)
        elif name.startswith("direction_"):
            turn = np.radians(column)
            east, north = (
                _instants(ends, valid, widths, part) for part in (np.sin(turn), np.cos(turn))
            )
            resampled[name] = np.degrees(np.arctan2(east, north)) % 360
        else:
            resampled[name] = _instants(ends, valid, widths, column)
    return ends, {name: column.round(6) for name, column in resampled.items()}


def _widths(valid: Ints, step: int) -> Ints:
    """How long each of the model's steps is. A gap longer than those on both sides is a hole."""
    gaps = np.diff(valid)
    if not len(gaps):
        return np.array([step])
    before, after = np.append(0, gaps[:-1]), np.append(gaps[1:], 0)
    beside = np.maximum(before, after) if len(gaps) > 1 else gaps
    widths = np.minimum(np.minimum(gaps, beside), LONGEST_STEP)
    return np.append(widths[0], widths)


def _instants(ends: Ints, valid: Ints, widths: Ints, column: Floats) -> Floats:
    """Linear between the model's stamps, and constant within its first step."""
    right = np.searchsorted(valid, ends)
    left = np.maximum(right - 1, 0)
    span = valid[right] - valid[left]
    share = (valid[right] - ends) / np.maximum(span, 1)
    between = np.where(
        span > widths[right], np.nan, column[right] + share * (column[left] - column[right])
    )
    return np.where(valid[right] == ends, column[right], between)


def _integral(times: Ints, valid: Ints, widths: Ints, rates: Floats) -> Floats:
    """The area under the model's steps up to each time."""
    after = np.cumsum(rates * widths)
    edges = np.column_stack([valid - widths, valid]).ravel()
    return np.interp(times, edges, np.column_stack([after - rates * widths, after]).ravel())


def _means(ends: Ints, step: int, valid: Ints, widths: Ints, column: Floats) -> Floats:
    """Means over the site's intervals, where the model's steps cover them whole."""
    present: Mask = np.isfinite(column)
    area, covered = (
        _integral(ends, valid, widths, rates) - _integral(ends - step, valid, widths, rates)
        for rates in (np.where(present, column, 0), present.astype(float))
    )
    return np.where(covered > step - 0.5, area / step, np.nan)


def _sunlight(site: Site, ends: Ints, valid: Ints, widths: Ints, column: Floats) -> Floats:
    """Interpolate the clear-sky index and keep each step's energy (Perez et al., 2013, section 2)."""
    flat = _means(ends, site.step, valid, widths, column)
    whole = (widths > site.step) & (widths % site.step == 0) & (valid % site.step == 0)
    whole &= np.isfinite(column) & (valid - widths >= ends[0] - site.step)
    if not whole.any():
        return flat
    owner = np.searchsorted(valid, ends)
    inside = whole[owner] & np.isfinite(flat)
    clear, owner = sun.clear_sky(site, ends[inside]) + 1e-9, owner[inside]
    count = np.maximum(np.bincount(owner, minlength=len(valid)), 1)
    clear_mean = np.bincount(owner, clear, len(valid)) / count
    lit = whole & (clear_mean > _DUSK)
    shape = clear
    if lit.any():
        # Each step's index stands where its sunlight is centred.
        centre = (
            np.bincount(owner, clear * ends[inside], len(valid))[lit] / (clear_mean * count)[lit]
        )
        index = np.maximum(column[lit] / clear_mean[lit], 1e-3)
        shape = clear * np.interp(ends[inside], centre, index)
    flat[inside] = shape * column[owner] / (np.bincount(owner, shape, len(valid)) / count)[owner]
    return flat
