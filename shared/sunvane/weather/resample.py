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
_DUSK = 5.0  # W/m²; under a darker clear sky, the clear-sky index is mostly noise


class Track(NamedTuple):
    """One variable on a weather model's own steps. `values` may have a further axis of places."""

    valid: Ints
    lengths: Ints  # of the step that ends at each time
    values: Floats

    def at(self, times: Ints) -> Floats:
        """The values at exactly these times; NaN where there is none."""
        index = np.minimum(np.searchsorted(self.valid, times), len(self.valid) - 1)
        values = self.values[index]
        values[self.valid[index] != times] = np.nan
        return values

    def until(self, last: int) -> "Track":
        keep = self.valid <= last
        return Track(self.valid[keep], self.lengths[keep], self.values[keep])

    def place(self, index: int) -> "Track":
        return Track(self.valid, self.lengths, self.values[:, index])


def step_lengths(ends: Ints, alone: int) -> Ints:
    """How long each step is. A gap longer than those on both sides is a hole, not a step.

    `alone` is the length of a step that has no neighbour.
    """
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
        on_step = (track.lengths == site.step).all() and not (track.valid % site.step).any()
        if on_step or not len(ends):
            resampled[name] = track.at(ends)
        elif not (name.startswith("sun_") and describe(name)):  # models compute those exactly
            widths = np.minimum(track.lengths, LONGEST_STEP)
            column = _resampled(site, name, ends, track.valid, widths, track.values)
            resampled[name] = column.round(6)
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
        angle = np.radians(column)
        east, north = (_instants(ends, valid, widths, part(angle)) for part in (np.sin, np.cos))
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
    ghi = _means(ends, site.step, valid, widths, column)
    divisible = (widths > site.step) & (widths % site.step == 0) & (valid % site.step == 0)
    divisible &= np.isfinite(column) & (valid - widths >= ends[0] - site.step)
    if not divisible.any():
        return ghi
    model_step = np.minimum(np.searchsorted(valid, ends), len(valid) - 1)
    inside = divisible[model_step] & np.isfinite(ghi)
    clear, model_step = sun.clear_sky(site, ends[inside]) + 1e-9, model_step[inside]
    count = np.maximum(np.bincount(model_step, minlength=len(valid)), 1)
    clear_mean = np.bincount(model_step, clear, len(valid)) / count
    daylight = divisible & (clear_mean > _DUSK)
    shape = clear
    if daylight.any():
        # Each step's index is placed at the centroid of its clear-sky irradiance.
        centre = (
            np.bincount(model_step, clear * ends[inside], len(valid))[daylight]
            / (clear_mean * count)[daylight]
        )
        index = np.maximum(column[daylight] / clear_mean[daylight], 1e-3)
        shape = clear * np.interp(ends[inside], centre, index)
    ghi[inside] = (
        shape
        * column[model_step]
        / (np.bincount(model_step, shape, len(valid)) / count)[model_step]
    )
    return ghi


def with_irradiance(site: Site, ends: Ints, values: dict[str, Floats]) -> dict[str, Floats]:
    """A solar site's run with `ghi`: from its parts, or else from cloud cover, if it has none."""
    present = {name: column for name, column in values.items() if np.isfinite(column).any()}
    if site.kind != "solar" or "ghi" in present:
        return values
    if {"dhi", "direct_irradiance"} <= present.keys():
        return {**values, "ghi": values["dhi"] + values["direct_irradiance"]}
    if {"dhi", "dni"} <= present.keys():
        cos_zenith = np.sin(np.radians(sun.position(site, ends - site.step // 2)[0]))
        return {
            **values,
            "ghi": (values["dhi"] + values["dni"] * np.maximum(cos_zenith, 0)).round(3),
        }
    if "cloud_cover" in present:  # Kasten and Czeplak (1980)
        transmittance = 1 - 0.75 * np.clip(values["cloud_cover"], 0, 1) ** 3.4
        ghi = (sun.clear_sky(site, ends) * transmittance).round(3)
        return {**values, "ghi": ghi, FROM_CLOUD: transmittance * 0 + 1}
    return values
