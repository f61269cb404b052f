"""A site's weather runs, joined into one regular series."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sunvane.core import sun
from sunvane.core.arrays import Columns, Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import HOUR
from sunvane.models import features, plant
from sunvane.models.history import WeatherRun


@dataclass(frozen=True)
class WeatherTimeline:
    """A row for each step. Where no run gives wind or irradiance, all but `valid` is NaN."""

    site: Site
    valid: Ints
    lead_hours: Floats
    driver: Floats  # irradiance, or the wind speed at the hub
    columns: Columns

    @classmethod
    def of(
        cls, site: Site, runs: Sequence[WeatherRun], valid: Ints, min_lead: int = 0
    ) -> "WeatherTimeline":
        """Each step comes from the last of `runs` that has it, at a lead of `min_lead` or more."""
        rows, driver = _choose_rows(site, runs, valid, min_lead)
        issue = _gathered([np.full(len(run.valid), run.issue_time) for run in runs], rows)
        values = {
            name: _gathered(
                [r.values[name] if name in r.values else _missing(r.valid) for r in runs], rows
            )
            for name in sorted({name for run in runs for name in run.values})
        }
        return cls(
            site, valid, (valid - issue) / HOUR, driver, features.predictors(site, valid, values)
        )

    def column(self, name: str) -> Floats:
        return self.columns.get(name, _missing(self.valid))

    def known_rows(self, power: Floats) -> Ints:
        """The rows that have weather and a reading, and are not at night."""
        return np.flatnonzero(np.isfinite(power + self.driver) & ~sun.night(self.site, self.valid))

    def around(self, values: Floats, hours: Sequence[int]) -> Floats:
        """The values so many hours later, as offset × row. Where there is none, the row's own."""
        rows = np.arange(len(values)) + np.array(hours)[:, None] * (HOUR // self.site.step)
        shifted = values.take(rows, mode="clip")
        return np.where(np.isnan(shifted), values, shifted)


def _missing(valid: Ints) -> Floats:
    return np.full(len(valid), np.nan)


def _gathered(parts: Sequence[Floats], rows: Ints) -> Floats:
    """Row -1 is NaN."""
    return np.concatenate([*parts, [np.nan]])[rows]


def _choose_rows(
    site: Site, runs: Sequence[WeatherRun], valid: Ints, min_lead: int
) -> tuple[Ints, Floats]:
    """For each step, its row among those of all the runs, and its driver."""
    rows = np.full(len(valid), -1)
    if not runs:
        return rows, _missing(valid)
    times = np.concatenate([run.valid for run in runs])
    issue = np.repeat([run.issue_time for run in runs], [len(run.valid) for run in runs])
    driver = np.concatenate([plant.driver(site, run) for run in runs])
    step, off_grid = np.divmod(times - valid[0], site.step)
    usable = np.isfinite(driver) & (times - issue >= min_lead) & (off_grid == 0)
    usable = np.flatnonzero(usable & (step >= 0) & (step < len(valid)))
    np.maximum.at(rows, step[usable], usable)
    return rows, _gathered([driver], rows)
