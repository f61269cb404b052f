"""What a site, or a portfolio's members, delivered: as metered, and not scaled up for outages."""

import numpy as np

from sunvane.config import Config
from sunvane.config.portfolio import Member, Portfolio
from sunvane.core.arrays import Floats, Ints, Mask, floats, ints
from sunvane.core.times import DAY
from sunvane.messages import Readings
from sunvane.messages.flags import FAULTS, HELD_BACK, Flag
from sunvane.messages.state import State, stamp
from sunvane.models.history import END_OF_TIME, TimeSeries
from sunvane.products.price_book import CELL

_IMPOSSIBLE = int(Flag.OUT_OF_RANGE | Flag.UNIT)
_DOUBTFUL = FAULTS & ~HELD_BACK  # in an outage or a curtailment, the meter is right
_READING = np.dtype([("time", "<i8"), ("power", "<f8"), ("flags", "<i4")])


def _rows_of(site: str) -> str:
    """Named as a portfolio's rows of a member are, so that renaming the site finds them."""
    return f"member/{len(site)}/{site}/metered/"


class Metering:
    """A state row holds one site's readings of one UTC day."""

    def __init__(self, config: Config, state: State) -> None:
        self._state, plant = state, config.plant(state.key)
        if isinstance(plant, Portfolio):
            self._members, self._coverage = plant.members, plant.table.min_coverage
        else:
            self._members, self._coverage = {plant.id: Member(plant, 1, [(0, END_OF_TIME)])}, 1

    def add(self, readings: Readings) -> None:
        columns = ints(readings.interval_end), floats(readings.power), ints(readings.flags)
        new = np.rec.fromarrays(columns, dtype=_READING)
        days = (new["time"] - 1) // DAY * DAY
        for day in np.unique(days).tolist():
            name = _rows_of(readings.of) + stamp(day)
            known = np.frombuffer(self._state.get(name) or b"", _READING)
            rows = np.concatenate([known, new[days == day]])[::-1]
            self._state.put(name, rows[np.unique(rows["time"], return_index=True)[1]].tobytes())

    def prune(self, before: int) -> None:
        for name in self._members:
            self._state.delete_range(_rows_of(name), stamp(before - DAY))

    def delivered(self, ends: Ints, step: int) -> tuple[Floats, Mask]:
        """The mean power in each step, or NaN; and where that is an estimate.

        Members that make up a portfolio's `min_coverage` stand for the whole, as an estimate.
        """
        cells = ends[:, None] - np.arange(0, step, CELL)
        days = np.unique((cells - 1) // DAY * DAY).tolist()
        total, capacity, metered = np.zeros((3, *cells.shape))
        estimated = np.zeros(cells.shape, bool)
        for name, member in self._members.items():
            stored = (self._state.get(_rows_of(name) + stamp(day)) or b"" for day in days)
            rows = np.frombuffer(b"".join(stored), _READING)
            own_ends = -(-cells // member.site.step) * member.site.step
            usable = np.where(rows["flags"] & _IMPOSSIBLE, np.nan, rows["power"])
            power = TimeSeries(rows["time"], usable).at(own_ends)
            doubtful = TimeSeries(rows["time"], 1.0 * (rows["flags"] & _DOUBTFUL)).at(own_ends) > 0
            belongs = member.belongs(cells)
            present = belongs & np.isfinite(power)
            total += np.where(present, member.factor * power, 0)
            capacity += member.capacity * belongs
            metered += member.capacity * present
            estimated |= belongs & (doubtful | ~present)
        enough = (metered >= self._coverage * capacity) & (capacity > 0)
        whole = np.where(enough, total * capacity / np.where(enough, metered, 1), np.nan)
        return whole.mean(axis=1), np.asarray(estimated.any(axis=1))
