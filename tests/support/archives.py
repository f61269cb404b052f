"""Archives of simulated data, written without a running system."""

import numpy as np

from sunvane.config.tables import LIVE_QUANTILES
from sunvane.core.times import DAY, HOUR
from sunvane.messages import Forecast, Readings, Weather, topics
from sunvane.messages.tables import readings_table, weather_table
from sunvane.products.registry import publications_by_topic
from sunvane.storage.archive import Archive
from support.fleet import SITES

OFFICIAL = publications_by_topic()[topics.OFFICIAL]


def forecast(issued, steps=72):
    """Each differs a little from the one before, as hourly forecasts do."""
    valid = issued + HOUR * np.arange(1, steps + 1)
    mean = 5 + 3 * np.sin(valid / 50_000) + np.random.default_rng(issued).normal(0, 0.002, steps)
    return Forecast(
        site="hill",
        model="blend",
        model_version=None,
        issue_time=issued,
        weather_source=None,
        weather_run=None,
        weather_age_seconds=None,
        unit="MW",
        step_seconds=HOUR,
        valid_time=valid.tolist(),
        mean=mean.round(4).tolist(),
        quantiles={f"q{p:02d}": (mean * (0.7 + p / 170)).round(4).tolist() for p in LIVE_QUANTILES},
        delivered_mean=mean.round(4).tolist(),
        delivered_quantiles=None,
        fallback=[None] * steps,
    )


def add_run(archive, issued, received=None, source="gfs", of="hill"):
    head = {"site": "hill", "of": of, "source": source, "issue_time": issued}
    run = Weather(**head, available_at=issued, valid_time=[issued + HOUR], variables={"u": [1.5]})
    number = issued // DAY + 100_000 * len(archive.files("nwp", "hill"))
    archive.write("nwp", "hill", number, received or issued, [weather_table(run, number)])


def filled(location, days):
    """With a forecast, a reading and a run of `hill` for each of the days, each in a file."""
    archive = Archive(str(location))
    archive.register([SITES["wind"]])
    for number, day in enumerate(days, 1):
        archive.write_new(OFFICIAL, "hill", number, day, [forecast(day, 2)])
        head = {"site": "hill", "of": "hill", "available_at": day, "interval_end": [day]}
        reading = Readings(**head, power=[number / 10], revision=[0], flags=[0])
        archive.write("readings", "hill", number, day, [readings_table(reading)])
        add_run(archive, day)
    return archive
