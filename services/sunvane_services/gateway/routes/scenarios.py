"""Scenarios of a forecast, and the daily energy and the probabilities that are computed from them."""

from datetime import datetime, timedelta
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from fastapi import APIRouter, HTTPException, Query, Response

from sunvane.config import OFFICIAL
from sunvane.core.arrays import floats, ints
from sunvane.core.site import digits_for
from sunvane.core.times import HOUR, Zone, day_span, parse_duration, zone_of
from sunvane.messages import Forecast, quantile_name
from sunvane.messages.http import DayEnergy, Energy, FallbackUse, Probability, Scenarios
from sunvane.products import scenarios as draw
from sunvane_services.gateway.common import (
    FILES,
    Caller,
    EndQuery,
    RequestedSite,
    Respond,
    StartQuery,
    System,
    TimeQuery,
)
from sunvane_services.gateway.routes.forecasts import issued

router = APIRouter()
MAX_VALUES = 2_000_000
_DRAWS = 2000  # scenarios; a probability's standard error is then about 0.01 at most


def _reference(forecast: Forecast) -> dict[str, Any]:
    return {"site": forecast.site, "issue_time": forecast.issue_time, "unit": forecast.unit}


@router.get("/sites/{site:path}/scenarios", response_model=Scenarios, responses=FILES)
def scenarios(
    respond: Respond,
    system: System,
    caller: Caller,
    past: RequestedSite,
    count: Annotated[int, Query(ge=1, le=2000)] = 100,
    members: bool = False,
    delivered: bool = True,
    model: str = OFFICIAL,
    as_of: TimeQuery = None,
) -> Response:
    """Equally likely paths. With `members`, those of a portfolio's sites too."""
    forecast, digits = issued(past, model, as_of), digits_for(past.site.capacity)
    portfolio, by_member = system.config.portfolios.get(past.site.id), {}
    parts = [p for p in forecast.members if members and portfolio and p.site in portfolio.members]
    caller.require(*(part.site for part in parts))
    if count * len(forecast.valid_time) * (1 + len(parts)) > MAX_VALUES:
        raise HTTPException(422, f"the limit is {MAX_VALUES:,} values; ask for fewer scenarios")
    if portfolio and parts:
        label = model if model != system.config.official_of(past.site) else OFFICIAL
        member_forecasts = {
            part.site: system.past(part.site).forecast(label, part.issue_time)
            if part.issue_time
            else None
            for part in parts
        }
        by_member = draw.member_scenarios(portfolio, forecast, member_forecasts, count, delivered)
        by_member = {name: paths.round(digits) for name, paths in by_member.items()}
        total = np.sum(list(by_member.values()), axis=0).round(digits)
    else:
        total = draw.scenarios(forecast, past.site.kind, count, delivered).round(digits)

    def frame() -> pd.DataFrame:
        rows = {
            "scenario": np.repeat(np.arange(count), total.shape[1]),
            "valid_time": pd.to_datetime(forecast.valid_time * count, unit="s", utc=True),
        }
        by_site = {forecast.site: total, **by_member}.items()
        return pd.concat(
            pd.DataFrame({"site": name, **rows, "power": paths.ravel()}) for name, paths in by_site
        )

    content = Scenarios.model_construct(
        **_reference(forecast),
        **FallbackUse.of(forecast, np.arange(len(forecast.valid_time))),
        valid_time=forecast.valid_time,
        power=total.tolist(),
        members={name: paths.tolist() for name, paths in by_member.items()},
    )
    return respond(content, frame)


@router.get("/sites/{site:path}/energy", response_model=Energy, responses=FILES)
def energy(
    respond: Respond,
    system: System,
    past: RequestedSite,
    timezone: Annotated[Zone | None, Query(max_length=64)] = None,
    delivered: bool = True,
    model: str = OFFICIAL,
    as_of: TimeQuery = None,
) -> Response:
    """Quantiles of each whole day's energy. The zone is the market's, or else the site's."""
    forecast, zone = issued(past, model, as_of), timezone or system.config.zone_of(past.site.id)
    paths = draw.scenarios(forecast, past.site.kind, _DRAWS, delivered)
    steps = ints(forecast.valid_time), forecast.step_seconds
    percents, digits = system.config.forecast.quantiles, digits_for(past.site.capacity)
    mean = floats(forecast.delivered_mean if delivered else forecast.mean)
    today, days = datetime.fromtimestamp(forecast.issue_time, zone_of(zone)).date(), []
    for day in (today + timedelta(days=ahead) for ahead in range(4)):
        start, end = day_span(day, zone)
        if (
            forecast.valid_time[0] - forecast.step_seconds <= start
            and end <= forecast.valid_time[-1]
        ):
            energies = draw.energy(paths, *steps, start, end)
            quantiles = np.percentile(energies, percents).round(digits).tolist()
            days.append(
                DayEnergy(
                    **FallbackUse.of(forecast, draw.steps_within(*steps, start, end)),
                    day=day,
                    hours=(end - start) / HOUR,
                    mean=round(float(draw.energy(mean, *steps, start, end)), digits),
                    quantiles=dict(zip(map(quantile_name, percents), quantiles, strict=True)),
                )
            )
    rows = [
        {"site": forecast.site, **row.model_dump(include={"day", "hours", "mean"}), **row.quantiles}
        | row.model_dump(include={*FallbackUse.model_fields})
        | {"fallbacks": "; ".join(row.fallbacks)}
        for row in days
    ]
    return respond(
        Energy(**_reference(forecast), timezone=zone, days=days), lambda: pd.DataFrame(rows)
    )


@router.get("/sites/{site:path}/probability")
def probability(
    past: RequestedSite,
    event: Literal["above", "below", "ramp", "ramp-up", "ramp-down"],
    power: Annotated[
        float, Query(allow_inf_nan=False, description="The threshold, or the ramp's size")
    ],
    within: Annotated[
        str, Query(pattern=r"^[0-9]{1,4}(min|h)$", description="A ramp's time")
    ] = "1h",
    start: StartQuery = None,
    end: EndQuery = None,
    delivered: bool = True,
    model: str = OFFICIAL,
    as_of: TimeQuery = None,
) -> Probability:
    """The probability of crossing a threshold or of a ramp, in the steps that end after `from` and by `to`."""
    forecast = issued(past, model, as_of)
    valid = ints(forecast.valid_time)
    paths = draw.scenarios(forecast, past.site.kind, _DRAWS, delivered)
    if not (wanted := (valid > (start or 0)) & (valid <= (end or valid[-1]))).any():
        raise HTTPException(422, "the forecast has no step in that time")
    if event in ("above", "below"):
        happens = paths > power if event == "above" else paths < power
    elif 0 < (steps := parse_duration(within) // forecast.step_seconds) <= 96:
        happens = draw.ramps(paths, power, steps, {"ramp": 0, "ramp-up": 1, "ramp-down": -1}[event])
    else:
        raise HTTPException(422, "within must be from 1 to 96 of the site's steps")
    return Probability(
        **_reference(forecast),
        **FallbackUse.of(forecast, np.flatnonzero(wanted)),
        probability=float(happens[:, wanted].any(axis=1).mean()),
        valid_time=valid[wanted].tolist(),
        by_step=happens[:, wanted].mean(axis=0).tolist(),
    )
