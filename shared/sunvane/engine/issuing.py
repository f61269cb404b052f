"""From a tick to a forecast message. The live service and backtests both come through here."""

from dataclasses import replace

import numpy as np

from sunvane.core.site import Site
from sunvane.core.times import HORIZON, forecast_steps
from sunvane.messages import Fallback, Forecast, Tick, quantile_name
from sunvane.models import restrictions
from sunvane.models.availability import delivered
from sunvane.models.base import ForecastContext, Model, RunModel
from sunvane.models.errors import fit_memory, standard_errors
from sunvane.models.forecasting import FittedModel, forecast
from sunvane.models.history import History
from sunvane.models.recalibration import TrackRecord
from sunvane.products.warnings.ramps import ramps
from sunvane.products.warnings.weather import cold_weather, storms


def issue(
    model: Model,
    fitted: FittedModel | None,
    version: str | None,
    site: Site,
    sources: tuple[str, ...],
    history: History,
    tick: Tick,
    percents: tuple[int, ...],
    horizon: int = HORIZON,
    degraded: bool = False,
    record: TrackRecord | None = None,
) -> tuple[Forecast, TrackRecord | None]:
    """The forecast, and the model's track record if that has grown.

    `degraded` says that the active model could not be loaded, and `fitted` is an older one or none.
    """
    now = tick.available_at
    # A track record must not depend on the horizon asked for.
    valid = forecast_steps(now, site.step, HORIZON if model.recalibrates else horizon)
    levels = np.array(percents if model.probabilistic else ()) / 100
    context = ForecastContext(site, sources, now, history, valid, levels, tuple(tick.stale))
    unfitted = Fallback.MODEL_UNAVAILABLE if degraded else Fallback.UNTRAINED
    prediction = forecast(model, fitted, context, unfitted, record)
    # Only a new run adds to the record, so that the schedule in between changes no forecast.
    grown = None
    if prediction.noted is not None and tick.models:
        grown = (record or TrackRecord()).extended(now, valid, prediction.noted)
    count = int(np.searchsorted(valid, now + horizon, "right"))
    valid, prediction = valid[:count], prediction.first(count)
    names = [quantile_name(percent) for percent in percents][: len(levels)]

    sent, capped = prediction.mean, prediction.quantiles
    if restriction := restrictions.under_way(site, history, record, tick.limits, now):
        free = prediction
        if restriction.kind == "partial-outage":
            # Its readings are not flagged, and have pulled the forecast down already. The share is
            # taken of a forecast without them, so that the loss counts once.
            whole = replace(context, history=restrictions.without(history, restriction))
            free = forecast(model, fitted, whole, unfitted, record).first(count)
        held = restrictions.let_through(site, restriction, valid, free.mean, free.quantiles, levels)
        sent, capped = np.minimum(held[0], sent), np.minimum(held[1], capped)
    if limits := [limit for limit in tick.limits if limit.end > now - site.step]:
        sent, capped = (
            own.round(9) for own in delivered(site, limits, valid, sent, capped, levels)
        )
    sent_quantiles = None
    if restriction or limits:
        sent_quantiles = dict(zip(names, capped.T.tolist(), strict=True))
    memory = None
    if model.recalibrates:
        time, errors, _ = standard_errors(record or TrackRecord(), history.readings, site.capacity)
        memory = fit_memory(site.kind, time, errors)
    run = next((run for run in reversed(history.runs) if run.source in sources), None)
    message = Forecast.model_construct(
        site=site.id,
        model=model.name,
        model_version=version,
        issue_time=now,
        weather_source=run.source if run else None,
        weather_run=run.issue_time if run else None,
        weather_age_seconds=now - run.issue_time if run else None,
        unit=site.unit,
        step_seconds=site.step,
        valid_time=valid.tolist(),
        mean=prediction.mean.tolist(),
        quantiles=dict(zip(names, prediction.quantiles.T.tolist(), strict=True)),
        delivered_mean=sent.tolist(),
        delivered_quantiles=sent_quantiles,
        fallback=[
            why or (Fallback.OLDER_MODEL if degraded and fitted else None)
            for why in prediction.fallback
        ],
        memory=memory,
        guessed=prediction.guessed.tolist() if prediction.guessed.any() else None,
        restriction=restriction,
    )
    if model.name == tick.official:
        warnings = [
            *storms(site, valid, prediction.running),
            *cold_weather(replace(context, valid=valid), prediction),
            *(ramps(site, message) if isinstance(model, RunModel) else ()),
        ]
        message = message.model_copy(update={"warnings": sorted(warnings, key=lambda w: w.start)})
    return message, grown
