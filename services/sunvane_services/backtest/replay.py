"""One model at one site, through a backtest's refits and ticks."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sunvane.core.site import Site
from sunvane.engine.issuing import issue
from sunvane.engine.model_files import pack, version_of
from sunvane.messages import Forecast, Refit, Tick
from sunvane.models import Model
from sunvane.models.base import WorseFitError
from sunvane.models.forecasting import FittedModel, fit
from sunvane.models.history import History, SiteData
from sunvane.models.recalibration import TrackRecord
from sunvane_services.backtest.timeline import Period


@dataclass(frozen=True)
class Task:
    site: Site
    sources: tuple[str, ...]
    model: Model
    records: dict[str, SiteData]  # the site's, and its neighbours' if the model uses them
    events: list[Refit | Tick]
    percents: tuple[int, ...]
    period: Period
    upgrades: dict[str, tuple[int, ...]]


class _Cursor:
    """Hands a site's records to its recent history as they become available."""

    def __init__(self, records: SiteData, keep_flagged: bool) -> None:
        self.history, self._records = History(), records
        self._power = records.ledger.usable_power(keep_flagged)
        self._held = records.ledger.held_power()
        self._readings = self._runs = 0

    def advance(self, now: int) -> None:
        ledger, runs = self._records.ledger, self._records.runs
        known = int(np.searchsorted(ledger.available_at, now, side="right"))
        new = slice(self._readings, known)
        self.history.add_readings(ledger.time[new], self._power[new], self._held[new])
        self._readings = known
        while self._runs < len(runs) and runs[self._runs].available_at <= now:
            self.history.add_run(runs[self._runs])
            self._runs += 1


def replay(task: Task, progress: Callable[[], None] = lambda: None) -> Iterator[Forecast]:
    site, keep_flagged = task.site, task.period.keep_flagged
    cursors = {name: _Cursor(records, keep_flagged) for name, records in task.records.items()}
    fitted: FittedModel | None = None
    version, record = None, TrackRecord()
    for event in task.events:
        now = event.available_at
        if isinstance(event, Refit):
            known = {
                name: records.before_refit(now, keep_flagged)
                for name, records in task.records.items()
            }
            with suppress(WorseFitError):
                whole = History.joined(site.id, known)
                fitted = fit(task.model, site, task.sources, whole, now, fitted, task.upgrades)
                version = version_of(pack(fitted))
        # On a schedule, the ticks of weather runs in between still add to a model's track record.
        elif (wanted := now % (task.period.every or 1) == 0) or task.model.recalibrates:
            for cursor in cursors.values():
                cursor.advance(now)
            history = History.joined(site.id, {name: c.history for name, c in cursors.items()})
            asked = task.percents, task.period.horizon
            message, grown = issue(
                task.model,
                fitted,
                version,
                site,
                task.sources,
                history,
                event,
                *asked,
                record=record,
            )
            record = grown or record
            if wanted:
                yield message
        progress()
