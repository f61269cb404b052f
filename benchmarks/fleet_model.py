"""What the fleet model costs in processor time and memory, on simulated sites."""

import time
import timeit
import tracemalloc
from functools import partial

import numpy as np

from sunvane.config import Config
from sunvane.config.tables import LIVE_QUANTILES
from sunvane.core.processes import one_thread
from sunvane.engine import fleet
from sunvane.engine.issuing import issue
from sunvane.messages import Tick
from sunvane.models import forecasting
from sunvane.models.blend import Blend
from sunvane.models.history import History, ReadingBatch, SiteData
from sunvane.models.simulated_history import NOW, SITES, SOURCE, history


def seconds(work, repeat=1):
    return min(timeit.repeat(work, timer=time.process_time, number=1, repeat=repeat))


def fit_costs(kind):
    """Prints them for 10,000 sites with a year of history each, and returns the fit."""
    site, year = SITES[kind], history(kind, 366)
    ends, zeros = year.readings.time, np.zeros(len(year.readings), int)
    data = SiteData(ReadingBatch(ends, year.readings.power, zeros, zeros, ends), year.runs)
    sites = [site.model_copy(update={"id": f"site-{number}"}) for number in range(10_000)]
    sample = fleet.candidates(Config(site=sites, nwp={SOURCE: {}}), kind)
    fit = partial(fleet.fit_fleet, sample, NOW, lambda site: data)
    tracemalloc.start()
    learned, peak = fit(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    own = seconds(partial(forecasting.fit, Blend(), site, (SOURCE,), year, NOW))
    print(
        f"{kind}: a fleet fit takes {seconds(fit) / own:.1f} times one site's, and {peak >> 20} MiB"
    )
    return learned


def forecast_costs(kind, learned):
    """For a site with two weeks of readings, against the same site without the fleet."""
    site, past, recent = SITES[kind], history(kind, 14), History()
    recent.add_readings(past.readings.time, past.readings.power)
    for run in past.runs:
        recent.add_run(run)
    tick = Tick(site=site.id, available_at=NOW, models=["blend"], official="blend")
    times = []
    for start, alone in ((None, False), (learned, False), (learned, True)):
        fit = partial(
            forecasting.fit, Blend(), site, (SOURCE,), past, NOW, None, None, start, alone
        )
        asked = site, (SOURCE,), recent, tick, LIVE_QUANTILES
        times.append([seconds(fit), seconds(partial(issue, Blend(), fit(), None, *asked), 30)])
    for name, (refit, forecast) in zip(
        ("young", "alone"), np.divide(times[1:], times[0]), strict=True
    ):
        print(f"{kind}, {name}: a refit takes {refit:.2f} times as long, a forecast {forecast:.2f}")


if __name__ == "__main__":
    one_thread()
    for kind in SITES:
        forecast_costs(kind, fit_costs(kind))
