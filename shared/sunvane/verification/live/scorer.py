"""Takes one site's forecasts, readings and ticks in any order, and publishes its scores."""

from dataclasses import dataclass, field

import numpy as np

from sunvane.config import OFFICIAL, Config
from sunvane.core.arrays import Floats
from sunvane.core.memory import Budget, Claim
from sunvane.core.times import DAY, HOUR
from sunvane.messages import Forecast, Readings, Scores, Tick, topics
from sunvane.messages.context import Context
from sunvane.verification.aggregation import ScoringOptions
from sunvane.verification.live.alerts import update_alerts
from sunvane.verification.live.cumulated import LEAD_HOURS, squared_errors, with_new_models
from sunvane.verification.live.forecast_steps import ForecastSteps
from sunvane.verification.live.rolling import cumulated, score_rows
from sunvane.verification.live.store import PairStore
from sunvane.verification.live.window_sums import SumsCache, WindowSums

_MAX_MODEL_LAG = 400 * DAY  # how long readings are kept for a model service that is behind
# Not the row `closed`, in which Sunvane 0.1 summed each model over different points.
_CLOSED_SUMS = "cumulated"
_BUDGET = Budget()


@dataclass
class ScoringProgress:
    """The state row `progress`."""

    now: int = 0
    published: int = 0  # the time of the last scores
    closed: int = 0  # pairs up to this time are added to the closed sums, and deleted
    last_reading: int = 0
    models: list[str] = field(default_factory=list)
    asked: dict[str, list[int]] = field(default_factory=dict)  # each model's first and last tick
    answered: dict[str, int] = field(default_factory=dict)  # each model's last issue time
    unscored: list[list[int]] = field(default_factory=list)  # spans of valid time with new data

    def mark_unscored(self, first: int, last: int) -> None:
        """Add a span, and merge it with those within a day of it."""
        if first > last:
            return
        others = []
        for span in self.unscored:
            if span[0] <= last + DAY and first <= span[1] + DAY:
                first, last = min(first, span[0]), max(last, span[1])
            else:
                others.append(span)
        self.unscored = [*others, [first, last]]

    def rewind(self, to: int) -> None:
        self.now, self.published = to, min(self.published, to)
        self.closed, self.last_reading = (
            min(self.closed, to // DAY * DAY),
            min(self.last_reading, to),
        )
        self.asked = {model: [min(first, to), to] for model, (first, _) in self.asked.items()}
        self.answered = {model: min(time, to) for model, time in self.answered.items()}


@dataclass
class _Cache:
    """What lasts from one message to the next. All of it can be worked out again from the state."""

    steps: ForecastSteps = field(default_factory=ForecastSteps)
    sums: SumsCache = field(default_factory=SumsCache)
    claim: Claim = field(default_factory=lambda: Claim(_BUDGET))

    def keep_within(self, limit_mb: int) -> None:
        if not self.claim.resize(self.steps.nbytes + self.sums.nbytes, limit_mb):
            self.steps.reset()
            self.sums = SumsCache()


class LiveScorer:
    """Scores the site or portfolio `context.key`. It is built anew from the state for each message."""

    def __init__(self, config: Config, context: Context) -> None:
        self._config, self._settings, self._context = config, config.verification, context
        self._site = config.subjects[context.key]
        self._progress = ScoringProgress(**context.get_json("progress", {}))
        self._cache = context.cached("scoring", _Cache)
        self._store = PairStore(self._site, context, self._progress.models, self._cache.steps)

    def on_forecast(self, model: str, forecast: Forecast, replace: bool = False) -> None:
        """A published forecast never changes, so only a product's revision may `replace` one."""
        progress, valid = self._progress, forecast.valid_time
        self._store.add_forecast(model, forecast, replace)
        progress.answered[model] = max(progress.answered.get(model, 0), forecast.issue_time)
        progress.mark_unscored(valid[0], min(valid[-1], progress.last_reading))
        self._context.put_json("progress", progress)

    def on_readings(self, readings: Readings) -> None:
        progress = self._progress
        progress.now = max(progress.now, readings.available_at)
        oldest = max(progress.now - self._settings.corrections, progress.closed)
        if len(times := self._store.add_readings(readings, after=oldest)):
            progress.last_reading = max(progress.last_reading, int(times.max()))
            progress.mark_unscored(int(times.min()), int(times.max()))
        self._context.put_json("progress", progress)

    def on_tick(self, tick: Tick) -> None:
        progress = self._progress
        if tick.rewound:  # the site's clock was set back, so whatever is dated later is void
            self._store.delete_after(tick.available_at)
            self._cache.sums = SumsCache()
            progress.rewind(tick.available_at)
        progress.now = max(progress.now, tick.available_at)
        for model in (*tick.models, OFFICIAL):
            first, _ = progress.asked.get(model, [progress.now, progress.now])
            progress.asked[model] = [first, tick.available_at]
        self._context.put_json("progress", progress)

    def flush(self) -> None:
        """Score what is new, and publish one snapshot. While catching up, one covers many readings."""
        if (stored := self._context.get_json("progress")) is None:
            return
        progress, options = self._progress, ScoringOptions(all_hours=self._settings.all_hours)
        changed = []
        for first, last in progress.unscored:
            changed += self._store.rescore(max(first, progress.closed + 1), last, options)
        sums = WindowSums(self._store, self._context, self._settings.lead_bands, self._cache.sums)
        sums.forget(changed)
        progress.unscored = []
        self._close_days()
        if changed or (progress.published and progress.now // HOUR > progress.published // HOUR):
            self._publish(sums)
        self._cache.keep_within(self._settings.cache_mb)
        if vars(progress) != stored:
            self._context.put_json("progress", progress)

    def _publish(self, sums: WindowSums) -> None:
        site, progress, now = self._site, self._progress, self._progress.now
        about = {"site": site.id, "as_of": now, "unit": site.unit, "capacity": site.capacity}
        rows = list(score_rows(sums, progress.closed, now))
        totals = cumulated(sums, self._closed_sums(), progress.closed, now, site.capacity)
        scores = Scores.model_validate(about | {"rows": rows, "cumulated": totals})
        self._context.put("scores", encoded := scores.encode())
        self._context.send(topics.SCORES, scores, encoded)
        progress.published = now
        first_tick = progress.asked.get(OFFICIAL, [now])[0]
        update_alerts(scores, self._config.official_of(site), first_tick, self._context)

    def _close_days(self) -> None:
        """Add the days that are too old to correct to the cumulated errors, and delete their rows.

        A model service that is behind has yet to forecast old readings, so those are kept.
        """
        progress, store = self._progress, self._store
        lagging = [
            progress.answered.get(model, first)
            for model, (first, last) in progress.asked.items()
            if progress.answered.get(model, 0) < last
            and model in (OFFICIAL, *self._config.models_of(self._site))
        ]
        until = min([progress.now - self._settings.corrections, *lagging])
        until = max(until, progress.now - _MAX_MODEL_LAG, 0) // DAY * DAY
        if until <= progress.closed:
            return
        if len(valid := store.pairs(progress.closed, until).valid):
            sums = self._closed_sums()
            # Day by day, so that the size of a batch cannot change a digit.
            for end in np.unique(-(-valid // DAY) * DAY).tolist():
                sums += squared_errors(store.pairs(end - DAY, end), store.models)
            self._context.put(_CLOSED_SUMS, sums.astype("<f8").tobytes())
        store.delete_until(until)
        progress.closed = until

    def _closed_sums(self) -> Floats:
        """The `squared_errors` of the closed days."""
        stored = np.frombuffer(self._context.get(_CLOSED_SUMS) or b"", "<f8")
        return with_new_models(stored.reshape(-1, LEAD_HOURS), self._store.models)
