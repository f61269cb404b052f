"""Follows readings and forecasts, in whatever order their topics deliver them, and publishes scores."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import orjson

from sunvane.config import OFFICIAL, Config
from sunvane.core.arrays import Floats
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR, ceil_to
from sunvane.messages import INPUT, DayAhead, Envelope, Forecast, Readings, Scores, Tick, topics
from sunvane.messages.context import Context
from sunvane.messages.state import State
from sunvane.products import day_ahead
from sunvane.streams.log import Record
from sunvane.streams.service import Gauge, Service
from sunvane_services.verification.book import Book
from sunvane_services.verification.health import judge
from sunvane_services.verification.rolling import LEADS, WATCHED_LEAD, Rolling, squared_by_lead

_LONGEST_WAIT = 400 * DAY


@dataclass
class Progress:
    now: int = 0
    published: int = 0
    closed: int = 0  # pairs up to here are summed and forgotten
    last_reading: int = 0
    models: list[str] = field(default_factory=list)
    asked: dict[str, list[int]] = field(default_factory=dict)  # each model's first and last tick
    answered: dict[str, int] = field(default_factory=dict)  # its last forecast
    unscored: list[list[int]] = field(default_factory=list)  # spans of valid time with news


class Verifier(Service):
    group = "verification"
    topics = (topics.INPUTS, topics.MODEL_FORECASTS, topics.OFFICIAL, topics.DAY_AHEAD)

    def __init__(self, config: Config) -> None:
        self._config, self._settings = config, config.verification

    def handle(self, record: Record, context: Context) -> bool:
        site = self._config.subjects.get(context.key)
        if site is None or (record.topic == topics.INPUTS and not _matters(record, site)):
            return True
        progress = Progress(**context.get_json("progress", {}))
        book = Book(site, context, progress.models)
        if record.topic != topics.INPUTS:
            label, forecast = _labelled(record, site)
            book.add_forecast(label, forecast)
            progress.answered[label] = max(progress.answered.get(label, 0), forecast.issue_time)
            _note(
                progress,
                forecast.valid_time[0],
                min(forecast.valid_time[-1], progress.last_reading),
            )
        else:
            message = INPUT.validate_json(record.value)
            if isinstance(message, Tick) and message.rewound:
                _rewind(progress, book, message.available_at, context)
            now = progress.now = max(progress.now, message.available_at)
            if isinstance(message, Readings):
                times = book.add_readings(
                    message, max(now - self._settings.corrections, progress.closed)
                )
                if len(times):
                    progress.last_reading = max(progress.last_reading, int(times.max()))
                    _note(progress, int(times.min()), int(times.max()))
            elif isinstance(message, Tick):
                for label in (*message.models, OFFICIAL):
                    progress.asked.setdefault(label, [now, now])[1] = message.available_at
        context.put_json("progress", progress)
        return True

    def flush(self, context: Context) -> None:
        """Score what is new, and publish one snapshot. While catching up, one covers many readings."""
        if (
            stored := context.get_json("progress")
        ) is None or context.key not in self._config.subjects:
            return
        site, progress = self._config.subjects[context.key], Progress(**stored)
        book = Book(site, context, progress.models)
        days: dict[int, Floats] = context.cached("days", dict)
        news = False
        for first, last in progress.unscored:
            for time in book.rescore(
                max(first, progress.closed + 1), last, self._settings.all_hours
            ).tolist():
                days.pop(ceil_to(time, DAY), None)
                news = True
        progress.unscored = []
        self._close_days(site, book, progress, context, days)

        if news or (progress.published and progress.now // HOUR > progress.published // HOUR):
            rolling, now = Rolling(book, self._settings.lead_bands, days), progress.now
            scores = Scores(
                site=site.id,
                as_of=now,
                unit=site.unit,
                capacity=site.capacity,
                rows=list(rolling.rows(now)),
                cumulated=rolling.cumulated(
                    _closed_sums(context, book), progress.closed, now, site.capacity
                ),
            )
            context.send(topics.SCORES, scores)
            context.put("scores", scores.encode())
            progress.published = now
            judge(
                scores,
                self._config.official_of(site),
                progress.asked.get(OFFICIAL, [now])[0],
                context,
            )
        if vars(progress) != context.get_json("progress"):
            context.put_json("progress", progress)

    def _close_days(
        self, site: Site, book: Book, progress: Progress, context: Context, days: dict[int, Floats]
    ) -> None:
        """Add the days too old to correct to the cumulated errors, and forget them.

        A model service that is behind still owes forecasts for old readings, so those are kept.
        """
        owed = [
            progress.answered.get(label, first)
            for label, (first, last) in progress.asked.items()
            if progress.answered.get(label, 0) < last
            and label in (OFFICIAL, *self._config.models_of(site))
        ]
        until = min([progress.now - self._settings.corrections, *owed])
        until = max(until, progress.now - _LONGEST_WAIT, 0) // DAY * DAY
        if until <= progress.closed:
            return
        if len(pairs := book.pairs(progress.closed, until)):
            sums, day = _closed_sums(context, book), np.ceil(pairs[:, 0] / DAY)
            for number in np.unique(day):  # day by day, so that batching cannot change a digit
                sums += squared_by_lead(pairs[day == number], book.models)
            context.put("closed", sums.astype("<f8").tobytes())
        book.forget(until)
        progress.closed = until
        for end in [end for end in days if end <= until]:
            del days[end]

    def gauges(self, state: State) -> Iterator[Gauge]:
        if (stored := state.get("scores")) is None:
            return
        scores = orjson.loads(stored)
        if self._config.brief_metrics:
            scores["rows"] = [
                r for r in scores["rows"] if (r["model"], r["lead"]) == (OFFICIAL, "all")
            ]
            scores["cumulated"] = {m: c for m, c in scores["cumulated"].items() if m == OFFICIAL}
        for row in scores["rows"]:
            labels = {
                "site": state.key,
                "model": row["model"],
                "lead": row["lead"],
                "window": row["window"],
            }
            yield Gauge("scored_points", labels, row["n"])
            for name in ("bias", "mae", "rmse", "crps", "pinball"):
                yield Gauge(f"n{name}", labels, row[name] / scores["capacity"])
            if row["coverage"] is not None and row["lead"] == "all":
                yield Gauge("coverage", labels, row["coverage"])
            for reference, gains in row["improvement"].items() if row["lead"] == "all" else ():
                for score, gain in gains.items():
                    yield Gauge(
                        "improvement", {**labels, "reference": reference, "score": score}, gain
                    )
        for model, cumulated in scores["cumulated"].items():
            totals = {
                **cumulated["by_lead"],
                f"{WATCHED_LEAD}h": max(cumulated["six_hour"].values(), default=0),
            }
            for lead, total in totals.items():
                yield Gauge(
                    "cumulated_squared_error",
                    {"site": state.key, "model": model, "lead": lead},
                    total,
                )


def _rewind(progress: Progress, book: Book, to: int, context: Context) -> None:
    """The site's clock was set back, so what is dated later never was."""
    book.forget_after(to)
    context.cached("days", dict[int, Floats]).clear()
    progress.now, progress.published = to, min(progress.published, to)
    progress.closed = min(progress.closed, to // DAY * DAY)
    progress.last_reading = min(progress.last_reading, to)
    progress.asked = {label: [min(first, to), to] for label, (first, _) in progress.asked.items()}
    progress.answered = {label: min(time, to) for label, time in progress.answered.items()}


def _labelled(record: Record, site: Site) -> tuple[str, Forecast]:
    if record.topic == topics.DAY_AHEAD:
        product = DayAhead.model_validate_json(record.value)
        label = day_ahead.OVERRIDDEN if product.revision else day_ahead.MODEL
        return label, day_ahead.for_scoring(site, product)
    forecast = Forecast.model_validate_json(record.value)
    return OFFICIAL if record.topic == topics.OFFICIAL else forecast.model, forecast


def _matters(record: Record, site: Site) -> bool:
    envelope = Envelope.model_validate_json(record.value)
    return envelope.type == "tick" or (envelope.type == "readings" and envelope.of == site.id)


def _note(progress: Progress, first: int, last: int) -> None:
    """Add a span to those that need scoring, joining it with any that are close."""
    if first > last:
        return
    apart = []
    for span in progress.unscored:
        if span[0] <= last + DAY and first <= span[1] + DAY:
            first, last = min(first, span[0]), max(last, span[1])
        else:
            apart.append(span)
    progress.unscored = [*apart, [first, last]]


def _closed_sums(context: Context, book: Book) -> Floats:
    stored = np.frombuffer(context.get("closed") or b"", "<f8").reshape(-1, LEADS)
    return np.vstack([stored, np.zeros((len(book.models) - len(stored), LEADS))])
