"""Vendors' forecasts: published once and never changed, and passed on to a pool or a desk."""

import zlib
from collections.abc import Iterable

import numpy as np

from sunvane.config import Config
from sunvane.core.errors import InputError, shown
from sunvane.core.times import DAY, format_duration, iso
from sunvane.ingest.deliveries import send_receipt
from sunvane.ingest.files import InputFile, naming
from sunvane.ingest.vendor_files import vendor_forecasts
from sunvane.messages import Forecast, VendorForecast, topics
from sunvane.messages.context import Context
from sunvane.messages.deliveries import Delivery
from sunvane.messages.internal import DeskMessage, MemberUpdate
from sunvane.messages.state import stamp
from sunvane.models.forecast_arrays import ForecastArrays
from sunvane.readers.content import MAX_UNPACKED_BYTES

POOL_MEMORY = 60 * DAY  # how far back `combined` learns from


def read_past_forecasts(config: Config, files: Iterable[InputFile]) -> list[Forecast]:
    """Vendors' forecasts from `[history]`, in order of issue."""
    forecasts: dict[tuple[int, str, str], Forecast] = {}
    for file in files:
        with naming(file.origin):
            for forecast in vendor_forecasts(config, file.data, MAX_UNPACKED_BYTES):
                key = forecast.issue_time, forecast.site, forecast.model
                if forecasts.setdefault(key, forecast) != forecast:
                    raise InputError(
                        f"{shown(forecast.model)}'s forecast of {iso(forecast.issue_time)} for "
                        f"{shown(forecast.site)} is in another file too, with other values"
                    )
    return [forecasts[key] for key in sorted(forecasts)]


def _digests(forecast: Forecast) -> bytes:
    """Four bytes for each step, since a later repeat has lost its first steps."""
    curve = ForecastArrays.of(forecast)
    rows, levels = np.column_stack([curve.valid, curve.table]), zlib.crc32(curve.levels.tobytes())
    return b"".join(zlib.crc32(row.tobytes(), levels).to_bytes(4) for row in rows)


def take_vendor_forecast(
    config: Config, delivery: Delivery, clock: int, arrived_at: int, context: Context
) -> None:
    """Publish a delivery's forecast, or reject it. `clock` is the site's, or 0 if it has none."""
    assert delivery.forecast
    forecast, reasons, new = delivery.forecast, [], False
    try:
        if delivery.past:
            new = _note_past(forecast, context)
        else:
            new = _publish(forecast, config.verification.corrections, context)
    except InputError as error:
        reasons.append(str(error))
        context.reject(forecast.encode(), "ingestion", str(error))
    known_at = max(forecast.issue_time, 0 if delivery.past else arrived_at)
    entry = VendorForecast(
        site=context.key, available_at=clock or known_at, forecast=forecast, known_at=known_at
    )
    if new and context.key in config.markets:
        context.send(topics.DESK, DeskMessage(time=known_at, vendor=entry))
    if new and context.key in config.pooled:
        if context.key in config.sites:
            context.send(topics.INPUTS, entry)
        else:
            context.send(topics.MEMBERS, MemberUpdate(vendor=entry))
    send_receipt(delivery, len(reasons), reasons, context)


def _note_past(forecast: Forecast, context: Context) -> bool:
    """False if it has been taken before, since `[history] forecasts` is read at every start."""
    row = f"vendor-past/{forecast.model}"
    taken = context.get_json(row, [])
    oldest = max([forecast.issue_time, *taken]) - POOL_MEMORY
    if forecast.issue_time in taken or forecast.issue_time < oldest:
        return False
    context.put_json(row, [time for time in (*taken, forecast.issue_time) if time >= oldest])
    return True


def _publish(forecast: Forecast, remembered: int, context: Context) -> bool:
    """False for a repeat. Raises InputError if it may differ from one that is published."""
    name, steps = f"{stamp(forecast.issue_time)}/{forecast.model}", _digests(forecast)
    last = [forecast.valid_time[-1], forecast.mean[-1]]
    if (known := context.get_json(f"vendor/{name}")) is not None:
        if known != last or not (context.get(f"vendor-steps/{name}") or steps).endswith(steps):
            raise InputError(
                "a forecast with that issue_time is already published, and cannot change"
            )
        return False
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
    return True
