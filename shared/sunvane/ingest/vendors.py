"""Vendors' forecasts: published once, and never changed."""

import zlib

import numpy as np

from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.core.times import format_duration
from sunvane.ingest.deliveries import send_receipt
from sunvane.messages import Forecast, topics
from sunvane.messages.context import Context
from sunvane.messages.deliveries import Delivery
from sunvane.messages.state import stamp
from sunvane.models.forecast_arrays import ForecastArrays


def _digests(forecast: Forecast) -> bytes:
    """Four bytes for each step, since a later repeat has lost its first steps."""
    curve = ForecastArrays.of(forecast)
    rows, levels = np.column_stack([curve.valid, curve.table]), zlib.crc32(curve.levels.tobytes())
    return b"".join(zlib.crc32(row.tobytes(), levels).to_bytes(4) for row in rows)


def take_vendor_forecast(config: Config, delivery: Delivery, context: Context) -> None:
    """Publish a delivery's forecast, or reject it."""
    assert delivery.forecast
    reasons = []
    try:
        _publish(delivery.forecast, config.verification.corrections, context)
    except InputError as error:
        reasons.append(str(error))
        context.reject(delivery.forecast.encode(), "ingestion", str(error))
    send_receipt(delivery, len(reasons), reasons, context)


def _publish(forecast: Forecast, remembered: int, context: Context) -> None:
    """Raises InputError if it may differ from one that is published."""
    name, steps = f"{stamp(forecast.issue_time)}/{forecast.model}", _digests(forecast)
    last = [forecast.valid_time[-1], forecast.mean[-1]]
    if (known := context.get_json(f"vendor/{name}")) is not None:
        if known != last or not (context.get(f"vendor-steps/{name}") or steps).endswith(steps):
            raise InputError(
                "a forecast with that issue_time is already published, and cannot change"
            )
        return
    newest = max(context.get_json("vendor-newest", 0), forecast.issue_time)
    if forecast.issue_time < newest - remembered:
        raise InputError(
            f"it was issued more than {format_duration(remembered)} before the newest, "
            "so it may already be published; score it with `sunvane score`"
        )
    context.put_json("vendor-newest", newest)
    context.put_json(f"vendor/{name}", last)
    context.put(f"vendor-steps/{name}", steps)
    for prefix in ("vendor/", "vendor-steps/"):
        context.delete_range(prefix, stamp(newest - remembered))
    context.send(topics.MODEL_FORECASTS, forecast)
