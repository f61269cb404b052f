"""Feeds the inboxes to one model's forecasters, keeps their state, and publishes their forecasts."""

from collections.abc import Callable, Iterator

from sunvane.config import Config
from sunvane.engine.forecaster import Forecaster
from sunvane.messages import INPUT, Activation, Envelope, Forecast, Readings, Tick, Weather, topics
from sunvane.messages.context import Context
from sunvane.messages.deliveries import Delivery
from sunvane.messages.internal import MemberUpdate
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.state import State
from sunvane.models.forecasting import FittedModel
from sunvane.models.history import ReadingBatch, WeatherRun
from sunvane.models.recalibration import TrackRecord
from sunvane.products.warnings import alerts
from sunvane.products.warnings.site import with_warnings
from sunvane.streams.log import Record
from sunvane.streams.service import Gauge, Service
from sunvane_services.forecasting.recent import RecentRows


def group_of(model: str) -> str:
    return f"model-{model}"


class ModelService(Service):
    topics = (topics.INPUTS,)

    def __init__(self, config: Config, name: str, load: Callable[[str], FittedModel]) -> None:
        """`load` gives a fit by its version. A version is a hash, so the result never varies."""
        self.group = group_of(name)
        self._config, self._name, self._model, self._load = config, name, config.build(name), load

    def _restore(self, state: State) -> Forecaster:
        config, site = self._config, self._config.sites[state.key]
        forecaster = Forecaster(
            self._model,
            site,
            config.sources_of(site),
            config.forecast.quantiles,
            self._load,
            versions=state.get_json("versions", []),
            record=TrackRecord.decode(state.get("record") or b""),
            last_issue=state.get_json("issued", {}).get("time", 0),
        )
        for name in forecaster.followed_sites:
            forecaster.histories[name] = RecentRows(state, name).load()
        return forecaster

    def handle(self, record: Record, context: Context) -> bool:
        if context.key not in self._config.sites:
            return True  # a portfolio, or a site that has been taken out of the configuration
        envelope = Envelope.model_validate_json(record.value)
        if envelope.of not in (None, context.key) and not self._model.uses_neighbours:
            return True
        forecaster = context.cached("forecaster", lambda: self._restore(context))
        match entry := INPUT.validate_json(record.value):
            case Readings(of=of):
                forecaster.add_readings(of, ReadingBatch.of([entry]))
                RecentRows(context, of).save_readings(forecaster.histories[of], entry.interval_end)
                if of == context.key and self._config.official_of(forecaster.site) == self._name:
                    self._tell_portfolios(context, readings=entry)
            case Weather(of=of):
                forecaster.histories[of].add_run(WeatherRun.of(entry))
                RecentRows(context, of).save_run(forecaster.histories[of], entry, record.value)
            case Activation() if self._name in entry.versions:
                forecaster.activate(entry)
                context.put_json("versions", forecaster.versions)
            case Tick() if self._name in (*entry.models, entry.official):
                self._issue(forecaster, entry, context)
        return True

    def _issue(self, forecaster: Forecaster, tick: Tick, context: Context) -> None:
        if (issued := forecaster.issue(tick)) is None:
            return
        now, forecast = tick.available_at, issued.forecast
        for name, history in forecaster.histories.items() if tick.rewound else ():
            RecentRows(context, name).delete_after(history, now)
        if issued.record or tick.rewound:
            context.put("record", forecaster.record.encode())
        share = sum(label is not None for label in forecast.fallback) / len(forecast.fallback)
        context.put_json("issued", {"time": now, "fallback": share})
        context.alert("model-failed", self._name, now, forecaster.error)
        if forecaster.needs_refit and context.get_json("refit-for") != forecaster.versions:
            context.put_json("refit-for", forecaster.versions)
            context.send(topics.DELIVERIES, Delivery(site=context.key, received_at=now, refit=True))
        official = self._name == tick.official
        self._publish(with_warnings(self._model, issued) if official else forecast, tick, context)

    def _publish(self, forecast: Forecast, tick: Tick, context: Context) -> None:
        site, official = self._config.sites[context.key], self._name == tick.official
        if self._name in tick.models:
            context.send(topics.MODEL_FORECASTS, forecast)
        if official:
            context.send(topics.OFFICIAL, forecast)
            alerts.warn(site, forecast, self._config.alerts.warn_from, context)
            alerts.report(site, forecast, context)
        self._tell_portfolios(
            context,
            forecast=forecast,
            official=official,
            on_run=bool(tick.models),
            reissue=tick.reissue,
            rewound=tick.rewound,
        )

    def _tell_portfolios(self, context: Context, **fields: object) -> None:
        """Readings and forecasts both go to portfolios from here, so they keep the inbox's order."""
        config = self._config
        if holders := config.holders.get(context.key):
            update = MemberUpdate.model_validate(fields)
            if not (update.readings or update.official):
                holders = [h for h in holders if self._name in config.models_of(config.subjects[h])]
            encoded = update.encode() if holders else b""
            context.forward(Outgoing(topics.MEMBERS, name, encoded) for name in holders)

    def gauges(self, state: State) -> Iterator[Gauge]:
        if issued := state.get_json("issued"):
            labels = {"site": state.key, "model": self._name}
            yield Gauge("issued_timestamp_seconds", labels, issued["time"])
            yield Gauge("fallback_ratio", labels, issued["fallback"])
