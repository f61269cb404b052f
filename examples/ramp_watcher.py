"""A Faust agent that logs the steepest hour of each official forecast, if it is a ramp.

SUNVANE_KAFKA=localhost:9092 RAMP=20 python examples/ramp_watcher.py worker --without-web
"""

import os
from collections.abc import AsyncIterable

import faust

from sunvane.core.times import iso
from sunvane.faust_kit import topic
from sunvane.messages import Forecast

PREFIX = os.environ.get("SUNVANE_PREFIX", "sunvane")
RAMP = float(os.environ.get("RAMP", "20"))  # the change within an hour, in the site's unit

app = faust.App(
    f"{PREFIX}-ramp-watcher",
    broker=f"kafka://{os.environ.get('SUNVANE_KAFKA', 'localhost:9092')}",
    processing_guarantee="exactly_once",
    topic_disable_leader=True,
)


@app.agent(topic(app, "forecasts.official", PREFIX))
async def watch(forecasts: AsyncIterable[Forecast]) -> None:
    async for forecast in forecasts:
        hour, mean = 3600 // forecast.step_seconds, forecast.mean
        changes = zip(mean, mean[hour:], forecast.valid_time[hour:], strict=False)
        before, after, end = max(changes, key=lambda change: abs(change[1] - change[0]))
        if abs(after - before) >= RAMP:
            change = f"{after - before:+g} {forecast.unit}"
            app.log.warning("%s: %s in the hour to %s", forecast.site, change, iso(end))


if __name__ == "__main__":
    app.main()
