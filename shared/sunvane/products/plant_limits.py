"""The most that a plant can deliver, for bids that go beyond its forecast."""

from collections import defaultdict

import numpy as np

from sunvane.config import Config
from sunvane.core.arrays import Floats
from sunvane.core.times import DAY
from sunvane.messages import Availability, Forecast, Limit
from sunvane.messages.state import State, stamp
from sunvane.models.forecast_arrays import ForecastArrays
from sunvane.products.combining.delivery import most_power
from sunvane.products.price_book import CELL

_ROWS = "plant-limit/"


def note_limit(state: State, entry: Availability, until: int) -> None:
    """Keep a site's or a member's availability entry. It matters until `until`."""
    limit = entry.limit
    name = f"{stamp(until)}/{stamp(limit.start)}/{limit.revision}/{entry.site}/{limit.id}"
    state.put(_ROWS + name, entry.encode())


def prune_limits(state: State, now: int) -> None:
    state.delete_range(_ROWS, stamp(now - DAY))


def _declared(state: State, after: int, known_by: int) -> dict[str, list[Limit]]:
    """By site: the highest revision of each entry."""
    rows = (Availability.model_validate_json(row) for _, row in state.scan(_ROWS, stamp(after)))
    newest = defaultdict[str, dict[tuple[int, str], Limit]](dict)
    for entry in sorted(rows, key=lambda entry: entry.limit.revision):
        if entry.available_at <= known_by:
            newest[entry.site][entry.limit.start, entry.limit.id] = entry.limit
    return {site: [*limits.values()] for site, limits in newest.items()}


def ceiling(config: Config, state: State, day: Forecast, known_by: int) -> Floats:
    """For each step of a market day: within the plant's size, daylight and declared limits."""
    plant, own_step = config.plant(state.key), config.subjects[state.key].step
    available, delivered = ForecastArrays.of(day), ForecastArrays.of(day, delivered=True)
    cells = available.valid[:, None] - np.arange(0, day.step_seconds, CELL)
    ends, rows = np.unique(-(-cells.ravel() // own_step) * own_step, return_inverse=True)
    limits = _declared(state, int(ends[0]) - own_step, known_by)
    stated, allowed = (
        most_power(plant, ends, each)[rows].reshape(cells.shape).mean(axis=1)
        for each in ({}, limits)
    )
    top = delivered.table.max(axis=1)
    # An outage that only the readings show, or that the desk was not told of, is in the forecast.
    undeclared = (top < available.table.max(axis=1)) & (allowed >= stated)
    # A forecast may know from the readings that a plant exceeds its capacity.
    most = np.where(allowed < stated, allowed, np.maximum(stated, top))
    return np.asarray(np.where(undeclared, top, most))
