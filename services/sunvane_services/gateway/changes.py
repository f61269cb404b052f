"""What a forecast changed from the last one before its weather run, from the published forecasts alone."""

from collections.abc import Callable
from datetime import datetime, timedelta

import numpy as np

from sunvane.config import OFFICIAL, Config
from sunvane.core.arrays import Floats, Ints, floats, ints
from sunvane.core.site import digits_for
from sunvane.core.times import day_span, zone_of
from sunvane.messages import Forecast
from sunvane.messages.changes import ChangeCause, DayChange, ForecastChange, MemberChange
from sunvane.models.history import TimeSeries
from sunvane.products.scenarios import energy
from sunvane_services.gateway.past import Past

MAX_MEMBERS = 100  # the largest; each takes two reads of a forecast


def before_run(past: Past, model: str, forecast: Forecast) -> Forecast | None:
    """The last forecast that did not have this one's weather run; without a run, the one before."""
    run = forecast.weather_run
    if run is None:
        return past.forecast(model, forecast.issue_time - 1)
    earlier = None
    # A run arrives some hours after its issue time, so the forecasts of those hours lack it.
    for candidate in past.forecasts(model, run, forecast.issue_time):
        if candidate.weather_run == run:
            break
        earlier = candidate
    return earlier or past.forecast(model, min(run, forecast.issue_time) - 1)


def _at(forecast: Forecast, column: list[float], valid: Ints) -> Floats:
    return TimeSeries(ints(forecast.valid_time), floats(column)).at(valid)


def _withheld(forecast: Forecast, valid: Ints) -> Floats:
    return _at(forecast, forecast.mean, valid) - _at(forecast, forecast.delivered_mean, valid)


def _fallbacks(forecast: Forecast, valid: Ints) -> list[str | None]:
    labels = dict(zip(forecast.valid_time, forecast.fallback, strict=True))
    return [labels[time] for time in valid.tolist()]


def _weights(forecast: Forecast) -> dict[str, float]:
    return {w.input: round(w.weight, 2) for w in forecast.weights if w.lead == "all"}


def _causes(earlier: Forecast, later: Forecast, valid: Ints) -> list[ChangeCause]:
    limits = _withheld(earlier, valid), _withheld(later, valid)
    differs: dict[ChangeCause, bool] = {
        "weather-run": earlier.weather_run != later.weather_run,
        "weather-source": earlier.weather_source != later.weather_source,
        "model": earlier.model != later.model,
        "refit": earlier.model == later.model and earlier.model_version != later.model_version,
        "weights": _weights(earlier) != _weights(later),
        "fallback": _fallbacks(earlier, valid) != _fallbacks(later, valid),
        "limits": not np.allclose(*limits),
    }
    return [cause for cause, holds in differs.items() if holds]


def _days(
    earlier: Forecast, later: Forecast, valid: Ints, zone: str, digits: int
) -> list[DayChange]:
    step, days = later.step_seconds, []
    columns = [
        np.ones(len(valid)),
        _at(earlier, earlier.delivered_mean, valid),
        _at(later, later.delivered_mean, valid),
        _withheld(earlier, valid) - _withheld(later, valid),
    ]
    first = datetime.fromtimestamp(later.valid_time[0] - step, zone_of(zone)).date()
    for day in (first + timedelta(days=ahead) for ahead in range(5)):
        hours, *sums = energy(np.array(columns), valid, step, *day_span(day, zone)).tolist()
        before, after, from_limits = (round(value, digits) + 0.0 for value in sums)
        if hours:
            days.append(
                DayChange(day=day, hours=hours, before=before, after=after, from_limits=from_limits)
            )
    return days


def _members(
    config: Config,
    past_of: Callable[[str], Past],
    model: str,
    pair: tuple[Forecast, Forecast],
    valid: Ints,
) -> list[MemberChange]:
    """Each member's change over the same period, the largest first."""
    if (portfolio := config.portfolios.get(pair[1].site)) is None:
        return []
    label = OFFICIAL if model == config.official_of(portfolio.site) else model
    issues = [{part.site: part.issue_time for part in forecast.members} for forecast in pair]
    names = [name for name in portfolio.members if all(issued.get(name) for issued in issues)]
    names.sort(key=lambda name: -portfolio.members[name].capacity)
    period, changes = (int(valid[0]) - pair[1].step_seconds, int(valid[-1])), []
    for name in names[:MAX_MEMBERS]:
        member = portfolio.members[name]
        earlier, later = (past_of(name).forecast(label, issued[name]) for issued in issues)
        if earlier and later:
            ends = ints(later.valid_time)
            moved = floats(later.delivered_mean) - _at(earlier, earlier.delivered_mean, ends)
            moved = np.nan_to_num(moved) * member.belongs(ends) * member.factor
            total = float(energy(moved, ends, later.step_seconds, *period))
            change = round(total, digits_for(portfolio.site.capacity))
            changes.append(MemberChange(site=name, change=change))
    return sorted(changes, key=lambda member: -abs(member.change))


def change_between(
    config: Config, past_of: Callable[[str], Past], model: str, earlier: Forecast, later: Forecast
) -> ForecastChange | None:
    """None if the two forecasts share no step."""
    valid = np.intersect1d(earlier.valid_time, later.valid_time)
    if not len(valid) or earlier.step_seconds != later.step_seconds:
        return None
    zone = config.zone_of(later.site)
    digits = digits_for(config.subjects[later.site].capacity)
    return ForecastChange(
        site=later.site,
        unit=later.unit,
        issue_time=later.issue_time,
        weather_run=later.weather_run,
        earlier_issue_time=earlier.issue_time,
        earlier_weather_run=earlier.weather_run,
        causes=_causes(earlier, later, valid),
        valid_time=valid.tolist(),
        before=_at(earlier, earlier.delivered_mean, valid).tolist(),
        after=_at(later, later.delivered_mean, valid).tolist(),
        timezone=zone,
        days=_days(earlier, later, valid, zone, digits),
        members=_members(config, past_of, model, (earlier, later), valid),
    )
