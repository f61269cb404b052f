"""One site's or portfolio's pool: it keeps vendors' forecasts, learns, and issues `combined`."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sunvane.config import COMBINED, Config
from sunvane.core.arrays import Array, Floats, Ints, Mask, ints
from sunvane.core.site import digits_for
from sunvane.core.times import HOUR, ceil_to
from sunvane.engine.schedule import POOL_INTERVAL
from sunvane.ingest.vendors import POOL_MEMORY
from sunvane.messages import Fallback, Forecast, InputWeight, VendorForecast, quantile_name
from sunvane.messages.context import Context
from sunvane.messages.state import stamp
from sunvane.models.history import TimeSeries
from sunvane.products.combining.calibration import calibrated, error_scale
from sunvane.products.combining.inputs import MEDIAN, InputForecast, own_input, standing_forecast
from sunvane.products.combining.learning import BANDS, Learned, band_of, learn
from sunvane.products.combining.record import LEADS, STEP, InputRecord
from sunvane.products.combining.weights import SCORED_LEVELS, shares

# With one of these labels an own forecast is so much worse that it has a weight of its own.
_DEGRADED = {
    Fallback.NO_WEATHER,
    Fallback.NO_READINGS,
    Fallback.UNTRAINED,
    Fallback.MODEL_ERROR,
    Fallback.MODEL_UNAVAILABLE,
}
# Factors on an input's weight. A guess counts only where there is nothing else.
_LATE_TRUST, _GUESS_TRUST = 0.25, 1e-30
_DAILY_AGE = 21  # hours: the age that a daily forecast reaches at the last snapshot before the next
_SCORED_COLUMNS = np.rint(SCORED_LEVELS * 100).astype(int) - 1
_VENDOR_ROWS = "pool/vendor/"


class _Input(NamedTuple):
    """An input as it enters the pool."""

    given: InputForecast
    mean: Floats
    quantiles: Floats
    trust: Floats
    fallback: Array
    age: float = 0  # hours since its newest forecast

    @property
    def degraded(self) -> Mask:
        return np.array([label in _DEGRADED for label in self.fallback])


class Pool:
    def __init__(self, config: Config, context: Context) -> None:
        self._context, self._site = context, config.subjects[context.key]
        self._vendors, self._percents = config.verification.vendors, config.forecast.quantiles

    def add(self, entry: VendorForecast) -> None:
        """Keep a vendor's forecast. It is used from its `known_at` on."""
        forecast = entry.forecast
        name = f"{stamp(entry.known_at)}/{stamp(forecast.issue_time)}/{forecast.model}"
        self._context.put(_VENDOR_ROWS + name, entry.encode())

    def rewind(self, to: int, own_names: list[str]) -> None:
        """Forget what was learned while the clock was ahead."""
        for name in (*own_names, *self._vendors):
            InputRecord(self._context, name).delete_after(to)
        self._context.delete("pool/weights")

    def is_due(self, now: int) -> bool:
        """Whether a forecast at `now` would be the first since 00, 06, 12 or 18 UTC."""
        return bool(
            self._context.get_json("pool/weights", {}).get("time") != now - now % POOL_INTERVAL
        )

    def issue(
        self, own: Mapping[str, Forecast], readings: TimeSeries, upper: Floats, official: str
    ) -> dict[str, Forecast]:
        """`combined`, and the vendor that `official` may name. Delivered power is left to the caller.

        Args:
            own: Sunvane's forecasts of one issue time. The first is the one to fall back on.
            readings: The sound ones that are known by then.
            upper: The most power that each step can have.
            official: The name of the official forecast.
        """
        site, main = self._site, next(iter(own.values()))
        now, valid = main.issue_time, ints(main.valid_time)
        readings = TimeSeries(readings.time, readings.power / site.capacity)
        entries = self._known_by(now)
        learned = self._learn(own, entries, readings, now)
        inputs = {name: self._own(name, own[name], valid, readings) for name in own}
        for vendor in self._vendors:
            inputs[vendor] = self._vendor(vendor, entries[vendor], valid, readings, now)
        self._drop_superseded(entries, now)
        issued = {COMBINED: self._combined(main, inputs, learned, upper)}
        if official in self._vendors:
            fallback = inputs[next(iter(own))]
            issued[official] = self._follow(official, main, inputs[official], fallback, upper)
        return issued

    def _known_by(self, now: int) -> defaultdict[str, dict[str, VendorForecast]]:
        """By vendor and row."""
        entries = defaultdict[str, dict[str, VendorForecast]](dict)
        for row, value in self._context.scan(_VENDOR_ROWS, stop=stamp(now + 1)):
            entry = VendorForecast.model_validate_json(value)
            entries[entry.forecast.model][row] = entry
        return entries

    def _drop_superseded(self, entries: Mapping[str, dict[str, VendorForecast]], now: int) -> None:
        """A vendor's newest forecast stays even when it has run out, in case the clock is set back."""
        for rows in entries.values():
            covered = set[int]()
            newest_first = sorted(rows.items(), key=lambda item: -item[1].forecast.issue_time)
            for place, (row, entry) in enumerate(newest_first):
                to_come = {time for time in entry.forecast.valid_time if time > now}
                if place and to_come <= covered:
                    self._context.delete(_VENDOR_ROWS + row)
                covered |= to_come

    def _own(self, name: str, forecast: Forecast, valid: Ints, readings: TimeSeries) -> _Input:
        given = own_input(self._site, forecast, valid)
        mean, quantiles = given.mean, given.quantiles
        if not forecast.quantiles:
            quantiles = calibrated(
                given, InputRecord(self._context, name).errors(readings, forecast.issue_time)
            )
            mean = quantiles.mean(axis=1)
        rows = np.minimum(np.searchsorted(forecast.valid_time, valid), len(forecast.mean) - 1)
        guessed = np.array(forecast.guessed or [False] * len(forecast.mean))[rows]
        trust = np.isfinite(mean) * np.where(guessed, _GUESS_TRUST, 1)
        return _Input(given, mean, quantiles, trust, np.array(forecast.fallback, object)[rows])

    def _vendor(
        self,
        name: str,
        entries: Mapping[str, VendorForecast],
        valid: Ints,
        readings: TimeSeries,
        now: int,
    ) -> _Input:
        record = InputRecord(self._context, name)
        known = [entry.forecast for entry in entries.values() if entry.known_at <= now]
        given = standing_forecast(self._site, known, valid)
        quantiles = calibrated(given, record.errors(readings, now))
        age = (now - max((forecast.issue_time for forecast in known), default=now)) / HOUR
        # A vendor is late once its forecast is clearly older than it gets in its usual cycle.
        ages = record.at(record.times_before(now))["age"][:, 0].astype(float)
        usual = np.quantile(ages, 0.8, method="higher") if len(ages) >= 8 else _DAILY_AGE
        late = age > 1.25 * usual + POOL_INTERVAL / HOUR
        trust = np.isfinite(given.mean) * (_LATE_TRUST if late else 1.0)
        fallback = np.full(len(valid), Fallback.OLDER_FORECAST if late else None, object)
        return _Input(given, quantiles.mean(axis=1), quantiles, trust, fallback, age)

    def _learn(
        self,
        own: Mapping[str, Forecast],
        entries: Mapping[str, dict[str, VendorForecast]],
        readings: TimeSeries,
        now: int,
    ) -> Learned:
        """Take the snapshots that are due, and fit the weights again if there are new ones."""
        latest = now - now % POOL_INTERVAL
        columns = [(name, degraded) for name in own for degraded in (False, True)]
        columns += [(vendor, False) for vendor in self._vendors]
        learned = Learned.model_validate_json(self._context.get("pool/weights") or b"{}")
        outdated = (learned.time, learned.columns) != (latest, columns)
        if learned.time != latest and now <= latest + HOUR:  # later, the leads would be wrong
            for name, forecast in own.items():
                self._note(name, latest, self._own(name, forecast, latest + LEADS, readings))
        # Vendors' snapshots can be made afterwards, which is how their history is learned from.
        for vendor in self._vendors:
            covered = {
                time
                for entry in entries[vendor].values()
                for time in range(
                    ceil_to(max(entry.known_at, now - POOL_MEMORY + 1), POOL_INTERVAL),
                    min(entry.forecast.valid_time[-1], now + 1),
                    POOL_INTERVAL,
                )
            }
            for time in sorted(covered - InputRecord(self._context, vendor).snapshots.keys()):
                steps, outdated = time + LEADS, True
                self._note(
                    vendor, time, self._vendor(vendor, entries[vendor], steps, readings, time)
                )
        if outdated:
            records = {name: InputRecord(self._context, name) for name, _ in columns}
            for name in {name for name, _ in learned.columns} - records.keys():
                InputRecord(self._context, name).delete_after(-1)
            learned = learn(records, columns, list(self._vendors), readings, latest)
            self._context.put("pool/weights", learned.model_dump_json().encode())
        return learned

    def _note(self, name: str, time: int, entering: _Input) -> None:
        record, given = InputRecord(self._context, name), entering.given
        before = record.snapshots.get(time - POOL_INTERVAL)
        noted_until = (
            -np.inf if before is None else time - POOL_INTERVAL - float(before["age"][0]) * HOUR
        )
        # Ages are stored to about a minute.
        new = given.issue > noted_until + HOUR / 20
        snapshot = np.zeros(len(LEADS), STEP)
        snapshot["centre"] = np.nan_to_num(given.centre)
        snapshot["day_mean"], snapshot["scale"] = given.day_mean, error_scale(given)
        snapshot["lead"] = np.where(new, (given.valid - given.issue) / HOUR, np.nan)
        snapshot["age"], snapshot["degraded"] = entering.age, entering.degraded
        snapshot["trust"] = np.where(entering.trust > _GUESS_TRUST, entering.trust, 0)
        snapshot["quantiles"] = np.nan_to_num(entering.quantiles[:, _SCORED_COLUMNS])
        record.add(time, snapshot)

    def _combined(
        self, main: Forecast, inputs: Mapping[str, _Input], learned: Learned, upper: Floats
    ) -> Forecast:
        bands = band_of(ints(main.valid_time) - main.issue_time)
        columns = [(inputs[name], degraded) for name, degraded in learned.columns]
        trust = np.column_stack([each.trust * (each.degraded == state) for each, state in columns])
        weights, stretch = _fit_for_each_step(learned, bands, trust)
        share = shares(weights, trust)
        mean = (share.T * np.nan_to_num([each.mean for each, _ in columns])).sum(axis=0)
        quantiles = np.einsum(
            "si,isl->sl", share, np.nan_to_num([each.quantiles for each, _ in columns])
        )
        guessed = trust.max(axis=1) <= _GUESS_TRUST
        median = quantiles[:, MEDIAN, None]
        quantiles = median + np.where(guessed, 1, stretch)[:, None] * (quantiles - median)
        # A step is labelled if most of its weight lies on inputs that are.
        labels = np.column_stack([each.fallback for each, _ in columns])
        labelled = share * labels.astype(bool)
        heaviest = labels[np.arange(len(labels)), labelled.argmax(axis=1)]
        fallback = np.where(labelled.sum(axis=1) > 0.5, heaviest, np.full(len(labels), None))
        forecast = self._message(COMBINED, main, mean, quantiles, fallback, guessed, upper)
        return forecast.model_copy(update={"weights": _input_weights(learned, bands, share)})

    def _follow(
        self, name: str, main: Forecast, vendor: _Input, own: _Input, upper: Floats
    ) -> Forecast:
        """The vendor's own numbers. A point forecast is the median of its quantiles."""
        given, covered = vendor.given, vendor.trust > 0
        around = vendor.quantiles + (given.centre - vendor.quantiles[:, MEDIAN])[:, None]
        quantiles = np.where(np.isnan(given.quantiles), around, given.quantiles)
        return self._message(
            name,
            main,
            np.where(covered, given.mean, own.given.mean),
            np.where(covered[:, None], quantiles, own.quantiles),
            np.where(covered, vendor.fallback, np.full(len(covered), Fallback.NO_VENDOR, object)),
            ~covered & (own.trust <= _GUESS_TRUST),
            upper,
        )

    def _message(
        self,
        name: str,
        main: Forecast,
        mean: Floats,
        quantiles: Floats,
        fallback: Array,
        guessed: Mask,
        upper: Floats,
    ) -> Forecast:
        capacity = self._site.capacity
        table = np.column_stack([mean, np.sort(quantiles)[:, np.array(self._percents) - 1]])
        table = np.clip((table * capacity).round(digits_for(capacity)), 0, upper[:, None]) + 0.0
        names = map(quantile_name, self._percents)
        fields = {
            "model": name,
            "model_version": None,
            "mean": table[:, 0].tolist(),
            "quantiles": dict(zip(names, table[:, 1:].T.tolist(), strict=True)),
            "delivered_mean": table[:, 0].tolist(),
            "delivered_quantiles": None,
            "fallback": fallback.tolist(),
            "guessed": guessed.tolist() if guessed.any() else None,
        }
        return main.model_copy(update=fields)


def _fit_for_each_step(learned: Learned, bands: Ints, trust: Floats) -> tuple[Floats, Floats]:
    """Weights and stretch. Where vendors are missing, those learned without the weightiest of them."""
    weights = np.array([fit.weights for fit in learned.whole])[bands]
    stretch = np.array([fit.stretch for fit in learned.whole])[bands]
    missing = weights * (trust == 0) * [name in learned.without for name, _ in learned.columns]
    for step in np.flatnonzero(missing.any(axis=1)):
        vendor, _ = learned.columns[missing[step].argmax()]
        fit = learned.without[vendor][bands[step]]
        weights[step], stretch[step] = fit.weights, fit.stretch
    return weights, stretch


def _input_weights(learned: Learned, bands: Ints, share: Floats) -> list[InputWeight]:
    leads = {"all": np.unique(bands)} | {BANDS[band]: [band] for band in np.unique(bands)}
    rows = []
    for name in dict.fromkeys(name for name, _ in learned.columns):
        by_step = share[:, [column == name for column, _ in learned.columns]].sum(axis=1)
        for lead, included in leads.items():
            fits = [learned.without[name][band] for band in included if name in learned.without]
            whole, without = np.sum([(0, 0), *(fit.losses for fit in fits)], axis=0)
            rows.append(
                InputWeight(
                    input=name,
                    lead=lead,
                    weight=round(float(by_step[np.isin(bands, included)].mean()), 4),
                    loss_without=round(float(without / whole - 1), 4) + 0.0 if whole else None,
                )
            )
    return rows
