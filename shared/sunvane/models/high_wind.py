"""High-wind shutdown: how much of a farm still runs, given a forecast wind that is uncertain.

Models learn and predict power as if turbines never cut out. This module supplies the rest, so a
model needs no storm in its history to get one right.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import HOUR
from sunvane.models import ensembles, features, plant, spread
from sunvane.models.base import ForecastContext, Learned, TrainingContext
from sunvane.models.history import TimeSeries
from sunvane.weather.catalogue import MEMBER_LEVELS

_DRAW_LEVELS = (np.arange(51) + 0.5) / 51
_DRAWS = ndtri(_DRAW_LEVELS)

# Assumed, or chosen on the public data before the test periods.
_RAMP = 0.08  # of cut-out, either side: turbines, and minutes in a step, do not all see one speed
_RESTART = 0.88  # of cut-out, where a site states no `restart_speed`
_LEAD_IN = 6 * HOUR  # a storm that has just passed may still hold turbines back
_SPEED_ERROR, _SPEED_ERROR_PER_HOUR, _RELATIVE_SPEED_ERROR = 1.2, 0.012, 0.06  # m/s, m/s, a share
# The true wind is the forecast times a scale, which is learned from the farm's power in high winds.
_SCALES = np.arange(0.4, 1.6, 0.01)
_SCALE_DEVIATION = 0.07  # of the prior: Student's t, so that enough storms can overrule it
_PRIOR_EXPONENT, _PRIOR_WIDTH = -4.5, 6
_MIN_STATED_SCALE = 0.93  # history can lower a stated `cut_out`, but hardly raise it
_OTHER_STOPS = np.array([0.02, 0.05, 0.1, 0.2, 0.4, 0.7])  # how often power is low with no storm
_RUNS_ANYWAY = 0.01  # the chance of power beyond cut-out, so that one such hour settles nothing
_DECORRELATION_TIME, _TYPICAL_LEAD_HOURS = 3 * HOUR, 24
_HIGH_WIND = 0.55  # of cut-out
_LOW_POWER, _FULL_POWER_LEVEL = 0.5, 0.98  # low power is under this share of that quantile


def _speed_error(speed: Floats, lead_hours: Floats | float) -> Floats:
    """The standard deviation of a forecast hub speed, in m/s."""
    absolute = _SPEED_ERROR + _SPEED_ERROR_PER_HOUR * lead_hours
    return np.asarray(np.hypot(absolute, _RELATIVE_SPEED_ERROR * speed))


def fit(training: TrainingContext) -> tuple[Learned, TimeSeries]:
    """The posterior of the scale, and the readings without the storm stops."""
    site, readings = training.site, training.history.readings
    runs = features.training_runs(training, next(iter(training.sources), ""))
    if site.kind != "wind" or not runs or not len(readings):
        return {}, readings
    speeds = TimeSeries().updated(
        np.concatenate([run.valid for run in runs]),
        np.concatenate([plant.driver(site, run) for run in runs]),
    )
    speed, cut_out = speeds.at(readings.time), site.cut_out_speed
    high = np.flatnonzero(speed > _HIGH_WIND * cut_out)
    low_power = readings.power[high] < _LOW_POWER * np.quantile(readings.power, _FULL_POWER_LEVEL)

    scales = _SCALES[_SCALES >= _MIN_STATED_SCALE - 1e-9] if site.cut_out else _SCALES
    true = scales[:, None] * speed[high]
    stopped = ndtr((true - cut_out) / _speed_error(true, _TYPICAL_LEAD_HOURS))
    chance = stopped + (1 - stopped) * _OTHER_STOPS[:, None, None]
    likelihood = np.where(low_power, chance, 1 + _RUNS_ANYWAY - chance)
    log_posterior = np.log(likelihood).sum(axis=2) * site.step / _DECORRELATION_TIME
    z = np.log(scales) / _SCALE_DEVIATION
    posterior = softmax(log_posterior + _PRIOR_EXPONENT * np.log1p(z**2 / _PRIOR_WIDTH))
    weights = posterior.sum(axis=0)
    scale = weights @ scales
    deviation = min(np.sqrt(weights @ (scales - scale) ** 2), _SCALE_DEVIATION)

    by_storm = (posterior[:, :, None] * stopped / chance).sum(axis=(0, 1))
    keep = np.ones(len(readings), bool)
    keep[high[low_power & (by_storm > 0.5)]] = False
    learned = {"storm_scale": np.array([scale, deviation])}
    return learned, TimeSeries(readings.time[keep], readings.power[keep])


def running_share(site: Site, speed: Floats) -> Floats:
    """The share of full power that a farm keeps, along paths of true hub speed (step × path).

    A turbine stops at cut-out and stays stopped until the wind has fallen to the restart speed.
    """
    cut_out = site.cut_out_speed
    above_cut_out, above_restart = (
        np.clip(0.5 + (speed - edge) / (2 * _RAMP * cut_out), 0, 1)
        for edge in (cut_out, site.restart_speed or _RESTART * cut_out)
    )
    stopped = above_cut_out
    for step in range(1, len(speed)):
        stopped[step] = np.clip(stopped[step - 1], above_cut_out[step], above_restart[step])
    return np.asarray((1 - stopped) * plant.storm_control(site, speed))


def _speed_paths(
    context: ForecastContext, source: str, learned: Learned, valid: Ints
) -> tuple[Floats, Floats]:
    """Hub speeds as step × path, NaN without weather.

    First, the wind as forecast followed by draws of the true wind. Second, the ensemble's members.
    """
    speed, lead = np.full((2, len(valid)), np.nan)
    members = np.full((len(valid), len(MEMBER_LEVELS)), np.nan)
    for run, steps, rows, _ in replace(context, valid=valid).run_segments(source):
        speed[steps] = plant.driver(context.site, run)[rows]
        lead[steps] = np.maximum(valid[steps] - run.issue_time, 0) / HOUR
        members[steps] = ensembles.members(context.site, run).T[rows]
    scale, deviation = learned.get("storm_scale", (1, _SCALE_DEVIATION))
    error = np.hypot(_speed_error(scale * speed, lead), deviation * speed)
    draws = (scale * speed)[:, None] + error[:, None] * _DRAWS
    if (known := np.isfinite(members).all(axis=1)).any():
        given = members[known, :, None]
        error = ensembles.REMAINING_ERROR * _speed_error(scale * given, 0)
        pooled = scale * given + np.hypot(error, deviation * given) * _DRAWS
        draws[known] = spread.quantiles_of(pooled, _DRAW_LEVELS)
    return np.column_stack([speed, draws]), members


def _running_share_of_members(site: Site, members: Floats, speed: Floats) -> Floats:
    """The share of the members' mean power that is left after each one's shutdown; NaN without."""
    power = plant.wind_share(site, members, plant.STANDARD_DENSITY) + 1e-9
    paths = np.where(np.isnan(members), speed[:, None], members)
    return np.asarray((power * running_share(site, paths)).sum(axis=1) / power.sum(axis=1))


def running(fits: Sequence[tuple[ForecastContext, str, Learned]]) -> Floats | None:
    """Equally likely running shares, as step × source × draw; None if no storm is in sight.

    Each weather source comes with its fit. Sources are pooled and not averaged, since a storm that
    only one of them sees may still come in full. The first draw takes the forecast as true.
    """
    if not fits or (site := fits[0][0].site).kind != "wind":
        return None
    steps = fits[0][0].valid
    valid = np.concatenate([np.arange(steps[0] - _LEAD_IN, steps[0], site.step), steps])
    paths, members = zip(*(_speed_paths(*fit, valid) for fit in fits), strict=True)
    speeds = np.stack(paths, axis=1)
    if not (speeds > (1 - _RAMP) * plant.full_power_until(site)).any():
        return None
    # Where a source has no weather, the highest of the others is used.
    speeds = np.where(np.isnan(speeds), np.fmax.reduce(speeds, axis=1, keepdims=True), speeds)
    shares = running_share(site, speeds := np.nan_to_num(speeds))
    for source, source_members in enumerate(members):
        by_members = _running_share_of_members(site, source_members, speeds[:, source, 0])
        np.copyto(shares[:, source, 0], by_members, where=np.isfinite(by_members))
    shares = shares[-len(steps) :]
    return shares if (shares < 1).any() else None


def shut_down(values: Floats, levels: Floats, running: Floats, averaged: bool) -> Floats:
    """The mean and quantiles (step × column) times the running share.

    Unless `averaged` over the weather's errors, the mean follows the wind as forecast.
    """
    steps = np.flatnonzero((running < 1).any(axis=(1, 2)))
    mean, shares = values[steps, 0], running[steps, :, 1:].reshape(len(steps), -1)
    draws = spread.draws_of(mean, values[steps, 1:], levels)
    values = values.copy()
    values[steps, 0] = mean * (shares if averaged else running[steps, :, 0]).mean(axis=1)
    values[steps, 1:] = spread.quantiles_of(draws[:, :, None] * shares[:, None, :], levels)
    return values
