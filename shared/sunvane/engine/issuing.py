"""From a tick to a forecast message: available power, and what of it will be delivered."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sunvane.core.site import Site
from sunvane.core.times import HORIZON, forecast_steps
from sunvane.messages import Fallback, Forecast, Tick, quantile_name
from sunvane.models import restrictions
from sunvane.models.availability import delivered
from sunvane.models.base import ForecastContext, Model, Prediction
from sunvane.models.errors import fit_autocorrelation, standard_errors
from sunvane.models.forecasting import FittedModel, forecast
from sunvane.models.history import History
from sunvane.models.memo import Memo
from sunvane.models.recalibration import TrackRecord


class Issued(NamedTuple):
    forecast: Forecast
    record: TrackRecord | None  # the model's track record, if this forecast has extended it
    context: ForecastContext
    prediction: Prediction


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
    memo: Memo | None = None,
) -> Issued:
    """`degraded` says that the active fit could not be loaded, and `fitted` is an older one or none."""
    now = tick.available_at
    # A track record must not depend on the horizon asked for.
    valid = forecast_steps(now, site.step, HORIZON if model.recalibrates else horizon)
    levels = np.array(percents if model.probabilistic else ()) / 100
    context = ForecastContext(
        site, sources, now, history, valid, levels, tuple(tick.stale), memo or Memo()
    )
    unfitted = Fallback.MODEL_UNAVAILABLE if degraded else Fallback.UNTRAINED
    prediction = forecast(model, fitted, context, unfitted, record)
    # Only a new run adds to the record, so that the schedule in between changes no forecast.
    extended = None
    if prediction.uncalibrated is not None and tick.models:
        extended = (record or TrackRecord()).extended(now, valid, prediction.uncalibrated)
    count = int(np.searchsorted(valid, now + horizon, "right"))
    valid, prediction = valid[:count], prediction.first(count)
    names = [quantile_name(percent) for percent in percents][: len(levels)]

    delivered_mean, delivered_table = prediction.mean, prediction.quantiles
    if restriction := restrictions.detect(site, history, record, tick.limits, now):
        unrestricted = prediction
        if restriction.kind == "partial-outage":
            # Its readings are not flagged, and have pulled the forecast down already. The share is
            # taken of a forecast without them, so that the loss counts once.
            without_outage = replace(context, history=restrictions.without(history, restriction))
            unrestricted = forecast(model, fitted, without_outage, unfitted, record).first(count)
        restricted = restrictions.restricted_power(
            site, restriction, valid, unrestricted.mean, unrestricted.quantiles, levels
        )
        delivered_mean, delivered_table = (
            np.minimum(restricted[0], delivered_mean),
            np.minimum(restricted[1], delivered_table),
        )
    if limits := [limit for limit in tick.limits if limit.end > now - site.step]:
        delivered_mean, delivered_table = (
            values.round(9)
            for values in delivered(site, limits, valid, delivered_mean, delivered_table, levels)
        )
    delivered_quantiles = None
    if restriction or limits:
        delivered_quantiles = dict(zip(names, delivered_table.T.tolist(), strict=True))
    memory = None
    if model.recalibrates:
        time, errors, _ = standard_errors(record or TrackRecord(), history.readings, site.capacity)
        memory = fit_autocorrelation(site.kind, time, errors)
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
        delivered_mean=delivered_mean.tolist(),
        delivered_quantiles=delivered_quantiles,
        fallback=[
            why or (Fallback.OLDER_MODEL if degraded and fitted else None)
            for why in prediction.fallback
        ],
        memory=memory,
        guessed=prediction.guessed.tolist() if prediction.guessed.any() else None,
        restriction=restriction,
    )
    return Issued(message, extended, replace(context, valid=valid), prediction)
