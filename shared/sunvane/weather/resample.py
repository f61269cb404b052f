"""From a weather model's own steps to a site's."""

from typing import NamedTuple

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints, Mask
from sunvane.core.site import Site
from sunvane.core.times import HOUR, ceil_to
from sunvane.weather.catalogue import (
    FROM_CLOUD,
    SUNLIGHT,
    describe,
    member_quantiles,
    quantile_names,
    statistic_of,
)

LONGEST_STEP = 12 * HOUR
_DUSK = 5.0  # W/m² added to the clear sky, so that the index stays finite at sunrise


class Track(NamedTuple):
    """One variable on a weather model's own steps. `values` may have a further axis of places."""

    valid: Ints
    lengths: Ints  # of the step that ends at each time
    values: Floats

    def at(self, times: Ints) -> Floats:
        index = np.minimum(np.searchsorted(self.valid, times), len(self.valid) - 1)
        found = self.values[index]
        found[self.valid[index] != times] = np.nan
        return found

    def until(self, last: int) -> "Track":
        keep = self.valid <= last
        return Track(self.valid[keep], self.lengths[keep], self.values[keep])

    def place(self, index: int) -> "Track":
        return Track(self.valid, self.lengths, self.values[:, index])


def step_lengths(ends: Ints, alone: int) -> Ints:
    """How long each step is. A gap longer than those on both sides is a hole, not a step."""
    gaps = np.diff(ends)
    if not len(gaps):
        return np.full(len(ends), alone)
    before, after = np.append(0, gaps[:-1]), np.append(gaps[1:], 0)
    lengths = np.minimum(gaps, np.maximum(before, after) if len(gaps) > 1 else gaps)
    return np.append(lengths[0], lengths)


def to_site_step(
    site: Site, issue_time: int, tracks: dict[str, Track]
) -> tuple[Ints, dict[str, Floats]]:
    """A run on the site's step. Nothing is invented across a hole in the run: that stays NaN."""
    start = min(
        max(int(t.valid[0] - t.lengths[0]), min(issue_time, int(t.valid[0]) - 1))
        for t in tracks.values()
    )
    last = max(int(track.valid[-1]) for track in tracks.values())
    ends = np.arange(ceil_to(start + 1, site.step), last + 1, site.step)
    resampled = {}
    for name, track in tracks.items():
        if not len(ends) or (
            (track.lengths == site.step).all() and not (track.valid % site.step).any()
        ):
            resampled[name] = track.at(ends)
        elif not (name.startswith("sun_") and describe(name)):  # models compute those exactly
            widths = np.minimum(track.lengths, LONGEST_STEP)
            resampled[name] = _resampled(site, name, ends, track.valid, widths, track.values).round(
                6
            )
    for variable, quantiles in member_quantiles(resampled).items():
        whole = np.isfinite(quantiles).all(axis=0)  # interpolated one by one, they may have crossed
        quantiles[:, whole] = np.sort(quantiles[:, whole], axis=0)
        resampled.update(zip(quantile_names(variable), quantiles, strict=True))
    return ends, resampled


def _resampled(
    site: Site, name: str, ends: Ints, valid: Ints, widths: Ints, column: Floats
) -> Floats:
    variable = describe(name)
    if (
        (statistic_of(name) or name) in SUNLIGHT
        and site.latitude is not None
        and site.longitude is not None
    ):
        return _sunlight(site, ends, valid, widths, column)
    if name == "precipitation":
        return _means(ends, site.step, valid, widths, column / widths) * site.step
    if variable and variable.over_interval:
        return _means(ends, site.step, valid, widths, column)
    if name.startswith("direction_"):
        east, north = (
            _instants(ends, valid, widths, f(np.radians(column))) for f in (np.sin, np.cos)
        )
        return np.asarray(np.degrees(np.arctan2(east, north)) % 360)
    return _instants(ends, valid, widths, column)


def _instants(ends: Ints, valid: Ints, widths: Ints, column: Floats) -> Floats:
    """Linear between the model's stamps, and constant within its first step."""
    right = np.minimum(np.searchsorted(valid, ends), len(valid) - 1)
    left = np.maximum(right - 1, 0)
    span = valid[right] - valid[left]
    share = (valid[right] - ends) / np.maximum(span, 1)
    unknown = (span > widths[right]) | (ends > valid[-1]) | (ends <= valid[0] - widths[0])
    between = np.where(unknown, np.nan, column[right] + share * (column[left] - column[right]))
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
    owner = np.minimum(np.searchsorted(valid, ends), len(valid) - 1)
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


def with_irradiance(site: Site, ends: Ints, values: dict[str, Floats]) -> dict[str, Floats]:
    """A solar site's run with `ghi`: from its parts, or else from cloud cover, if it has none."""
    present = {name: column for name, column in values.items() if np.isfinite(column).any()}
    if site.kind != "solar" or "ghi" in present:
        return values
    if {"dhi", "direct_irradiance"} <= present.keys():
        return {**values, "ghi": values["dhi"] + values["direct_irradiance"]}
    if {"dhi", "dni"} <= present.keys():
        height = np.sin(np.radians(sun.position(site, ends - site.step // 2)[0]))
        return {**values, "ghi": (values["dhi"] + values["dni"] * np.maximum(height, 0)).round(3)}
    if "cloud_cover" in present:  # Kasten and Czeplak (1980)
        through = 1 - 0.75 * np.clip(values["cloud_cover"], 0, 1) ** 3.4
        return {
            **values,
            "ghi": (sun.clear_sky(site, ends) * through).round(3),
            FROM_CLOUD: through * 0 + 1,
        }
    return values
