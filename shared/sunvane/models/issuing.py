"""From a tick to a forecast message. The live service and backtests both come through here."""

import numpy as np

from sunvane.history import History
from sunvane.messages import Forecast, Tick, quantile_name
from sunvane.models.base import Model, Prediction, Situation
from sunvane.models.errors import memory_of, standard_errors
from sunvane.models.forecasting import Fitted, forecast
from sunvane.models.recalibration import TrackRecord
from sunvane.quality.limits import delivered
from sunvane.site import Site
from sunvane.times import HORIZON, forecast_steps


def issue(
    model: Model,
    fitted: Fitted | None,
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
    situation = Situation(
        site, sources, now, history, valid, np.array(percents) / 100, tuple(tick.stale)
    )
    prediction = forecast(
        model, fitted, situation, "model-unavailable" if degraded else "untrained", record
    )
    # Only a new run adds to the record, so that the schedule in between changes no forecast.
    grown = None
    if prediction.noted is not None and tick.models:
        sound = np.isfinite(prediction.noted).all(axis=1)
        grown = (record or TrackRecord()).extended(now, valid[sound], prediction.noted[sound])
    keep = valid <= now + horizon
    valid = valid[keep]
    prediction = Prediction(
        prediction.mean[keep], prediction.quantiles[keep], prediction.fallback[keep]
    )
    names = [quantile_name(percent) for percent in percents][: prediction.quantiles.shape[1]]
    sent, sent_quantiles = prediction.mean, None
    if tick.limits:
        levels = situation.levels[: len(names)]
        sent, capped = delivered(site, tick.limits, valid, sent, prediction.quantiles, levels)
        sent, sent_quantiles = (
            sent.round(9),
            dict(zip(names, capped.round(9).T.tolist(), strict=True)),
        )
    memory = None
    if model.recalibrates:
        time, errors, _ = standard_errors(record or TrackRecord(), history.readings, site.capacity)
        memory = memory_of(site.kind, time, errors)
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
            why or ("older-model" if degraded and fitted else None) for why in prediction.fallback
        ],
        memory=memory,
    )
    return message, grown
