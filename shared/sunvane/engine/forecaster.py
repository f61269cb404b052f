"""One model at one site: it follows the inbox, and issues a forecast on each tick."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from sunvane.core.memory import Budget, Claim
from sunvane.core.site import Site
from sunvane.core.times import HORIZON
from sunvane.engine.issuing import Issued, issue
from sunvane.engine.model_files import ModelFileError
from sunvane.messages import Activation, Fallback, Tick
from sunvane.models import Model
from sunvane.models.base import IncompatibleFitError
from sunvane.models.forecasting import FittedModel
from sunvane.models.history import History, ReadingBatch
from sunvane.models.memo import Memo
from sunvane.models.recalibration import TrackRecord

BUDGET = Budget()


@dataclass
class Forecaster:
    model: Model
    site: Site
    sources: tuple[str, ...]
    percents: tuple[int, ...]
    load: Callable[[str], FittedModel]  # by version
    horizon: int = HORIZON
    keep_flagged: bool = False
    cache_mb: float = math.inf  # for all of a process; beyond it, each forecast loads its fit
    # What it has taken from the inbox so far. A live service keeps a copy of these in state rows.
    histories: defaultdict[str, History] = field(default_factory=lambda: defaultdict(History))
    versions: list[str] = field(default_factory=list)  # the active one, and the one before it
    record: TrackRecord = field(default_factory=TrackRecord)
    last_issue: int = 0
    # What went wrong in the last forecast, and whether only a new fit can mend it.
    error: str | None = None
    needs_refit: bool = False
    _loaded: dict[str, FittedModel] = field(default_factory=dict)
    _memo: Memo = field(default_factory=Memo)
    _claim: Claim = field(default_factory=lambda: Claim(BUDGET))

    @property
    def followed_sites(self) -> tuple[str, ...]:
        return (self.site.id, *(self.site.neighbours if self.model.uses_neighbours else ()))

    def add_readings(self, of: str, batch: ReadingBatch) -> None:
        power = batch.usable_power(self.keep_flagged)
        self.histories[of].add_readings(batch.time, power, batch.held_power())

    def activate(self, activation: Activation) -> None:
        if version := activation.versions.get(self.model.name):
            self.versions = list(dict.fromkeys([version, *self.versions]))[:2]

    def issue(self, tick: Tick) -> Issued | None:
        """None for a tick that is retried after later ones, since it would see later data."""
        if tick.rewound:
            self.record = TrackRecord()
            for history in self.histories.values():
                history.forget_after(tick.available_at)
        elif tick.available_at <= self.last_issue:
            return None
        version, fitted = self._active_fit()
        histories = {name: self.histories[name] for name in self.followed_sites}
        issued = issue(
            self.model,
            fitted,
            version,
            self.site,
            self.sources,
            History.joined(self.site.id, histories),
            tick,
            self.percents,
            self.horizon,
            degraded=self.error is not None,
            record=self.record,
            memo=self._memo,
        )
        self._memo.forget_unused()
        size = sum(loaded.nbytes for loaded in self._loaded.values()) + self._memo.nbytes
        if not self._claim.resize(size, self.cache_mb):
            self._loaded, self._memo = {}, Memo()
        self.record, self.last_issue = issued.record or self.record, tick.available_at
        if Fallback.MODEL_ERROR in issued.forecast.fallback:
            self.error = "the model threw an error; see the service's log"
        return issued

    def _active_fit(self) -> tuple[str | None, FittedModel | None]:
        """The active version, or the one before it if that cannot be loaded."""
        self.error, self.needs_refit = None, False
        for version in self.versions:
            try:
                if version not in self._loaded:
                    self._loaded = {version: checked(self.model, self.load(version))}
                return version, self._loaded[version]
            except (ModelFileError, IncompatibleFitError) as error:
                self.error = self.error or str(error)
                self.needs_refit |= isinstance(error, IncompatibleFitError)
        return None, None


def checked(model: Model, fitted: FittedModel) -> FittedModel:
    """Raises `IncompatibleFitError` if the installed libraries cannot use the fit."""
    if fitted.ready:
        for learned in fitted.by_source.values() or [fitted.learned]:
            try:
                model.check_fit(learned)
            except Exception as error:  # a plug-in may raise anything
                raise IncompatibleFitError(str(error)) from error
    return fitted
