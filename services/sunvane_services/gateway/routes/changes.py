"""What changed in a forecast since the last weather run, and why."""

import math
import threading
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query

from sunvane.config import OFFICIAL
from sunvane.core.errors import InputError
from sunvane.core.times import Time, iso
from sunvane.messages.changes import Effects, Explanation, ForecastChange, InputEffect
from sunvane.models.explanation import StepExplanation
from sunvane_services.gateway.changes import before_run, change_between
from sunvane_services.gateway.common import Caller, RequestedSite, System, TimeQuery
from sunvane_services.gateway.routes.forecasts import issued

router = APIRouter()
# An explanation makes the forecast dozens of times, in the process that issues the live ones.
_explaining, _WAIT_SECONDS = threading.Lock(), 2


@router.get("/sites/{site:path}/changes")
def changes(
    system: System,
    caller: Caller,
    past: RequestedSite,
    model: str = OFFICIAL,
    as_of: TimeQuery = None,
) -> ForecastChange:
    """How a forecast differs from the last one that was issued without its weather run."""
    later = issued(past, model, as_of)
    earlier = before_run(past, model, later)
    if not (
        earlier and (change := change_between(system.config, system.past, model, earlier, later))
    ):
        raise HTTPException(404, "no forecast from before that weather run has any of its steps")
    change.members = [member for member in change.members if caller.sees(member.site)]
    return change


def _effects(explained: StepExplanation) -> Effects:
    inputs = []
    for name, effect in explained.contributions.items():
        values = explained.values.get(name, (math.nan, math.nan))
        reference, actual = (value if math.isfinite(value) else None for value in values)
        inputs.append(InputEffect(input=name, effect=effect, reference=reference, actual=actual))
    return Effects(baseline=explained.baseline, inputs=inputs)


@router.get("/sites/{site:path}/explanation")
def explanation(
    system: System,
    past: RequestedSite,
    valid_time: Annotated[Time, Query(description="The end of the step")],
    model: str = OFFICIAL,
    as_of: TimeQuery = None,
) -> Explanation:
    """What each input adds to one step's mean, and to its change since the weather run before."""
    forecast, site = issued(past, model, as_of), past.site
    if site.id not in system.config.sites:
        raise HTTPException(422, "a portfolio adds up its members, so explain one of those")
    if forecast.model not in (own := system.config.models_of(site)):
        detail = f"{forecast.model} is not made from this site's inputs, so explain one of: "
        raise HTTPException(422, detail + ", ".join(own))
    if valid_time not in forecast.valid_time:
        raise HTTPException(422, f"no step of that forecast ends at {iso(valid_time)}")
    if system.explain is None:
        detail = (
            "on Kafka the gateway does not hold the models' inputs; run `sunvane models explain`"
        )
        raise HTTPException(422, detail)
    if not _explaining.acquire(timeout=_WAIT_SECONDS):
        raise HTTPException(429, "another step is being explained; ask again", {"Retry-After": "5"})
    try:
        level, change = system.explain(forecast, valid_time)
    except InputError as error:
        raise HTTPException(422, str(error)) from None
    finally:
        _explaining.release()
    return Explanation(
        site=site.id,
        model=forecast.model,
        unit=forecast.unit,
        issue_time=forecast.issue_time,
        valid_time=valid_time,
        published=forecast.mean[forecast.valid_time.index(valid_time)],
        mean=level.mean,
        level=_effects(level),
        change=_effects(change) if change else None,
    )
