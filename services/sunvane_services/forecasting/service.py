"""Feeds the inboxes to one model's forecasters, or to the pools, and publishes their forecasts."""

from collections.abc import Callable, Iterator
from functools import cache

from sunvane.config import COMBINED, Config
from sunvane.messages import INPUT, Envelope, Forecast, Readings, Tick, VendorForecast, topics
from sunvane.messages.context import Context
from sunvane.messages.deliveries import Delivery
from sunvane.messages.internal import MemberUpdate
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.state import State
from sunvane.models.forecasting import FittedModel
from sunvane.models.history import ReadingBatch
from sunvane.products.combining.site import SitePool
from sunvane.products.warnings import alerts
from sunvane.products.warnings.site import with_warnings
from sunvane.streams.log import Record
from sunvane.streams.service import Gauge, Service
from sunvane_services.forecasting.stored import StoredForecaster, issue_status


def group_of(model: str) -> str:
    return f"model-{model}"


class _ForecastingService(Service):
    topics = (topics.INPUTS,)

    def __init__(self, config: Config, name: str, load: Callable[[str], FittedModel]) -> None:
        """`load` gives a fit by its version. A version is a hash, so the result never varies."""
        self.group, self._config, self._name, self._load = group_of(name), config, name, load

    def _publish_official(
        self, forecast: Forecast, tick: Tick, context: Context, encoded: bytes = b""
    ) -> None:
        site = self._config.sites[context.key]
        context.send(topics.OFFICIAL, forecast, encoded)
        alerts.warn(site, forecast, self._config.alerts.warn_from, context)
        alerts.report(site, forecast, context)
        self._tell_of_forecast(forecast, tick, True, context)

    def _tell_of_forecast(
        self, forecast: Forecast, tick: Tick, official: bool, context: Context
    ) -> None:
        self._tell_portfolios(
            context,
            forecast=forecast,
            official=official,
            limits=tick.limits if official and self._in_pooled_portfolio(context.key) else [],
            on_run=bool(tick.models),
            reissue=tick.reissue,
            rewound=tick.rewound,
        )

    def _in_pooled_portfolio(self, site: str) -> bool:
        return not self._config.pooled.isdisjoint(self._config.holders.get(site, ()))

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


class ModelService(_ForecastingService):
    def __init__(self, config: Config, name: str, load: Callable[[str], FittedModel]) -> None:
        super().__init__(config, name, load)
        self._model = config.build(name)

    def handle(self, record: Record, context: Context) -> bool:
        config = self._config
        if context.key not in config.sites:
            return True  # a portfolio, or a site that has been taken out of the configuration
        envelope = Envelope.model_validate_json(record.value)
        if envelope.of not in (None, context.key) and not self._model.uses_neighbours:
            return True
        stored = context.cached(
            "forecaster", lambda: StoredForecaster(config, self._model, self._load, context)
        )
        if envelope.type == "weather" and envelope.of:
            stored.take_run(envelope.of, record.value, context)
            return True
        stored.take(entry := INPUT.validate_json(record.value), context)
        match entry:
            case Readings(of=context.key):
                if config.official_of(stored.forecaster.site) == self._name:
                    self._tell_portfolios(context, readings=entry)
            case Tick() if self._name in (*entry.models, entry.official):
                self._issue(stored, entry, context)
        return True

    def _issue(self, stored: StoredForecaster, tick: Tick, context: Context) -> None:
        if (issued := stored.issue(tick, context)) is None:
            return
        now, forecaster, official = (
            tick.available_at,
            stored.forecaster,
            self._name == tick.official,
        )
        context.alert("model-failed", self._name, now, forecaster.error)
        if forecaster.needs_refit and context.get_json("refit-for") != forecaster.versions:
            context.put_json("refit-for", forecaster.versions)
            context.send(topics.DELIVERIES, Delivery(site=context.key, received_at=now, refit=True))
        forecast = with_warnings(self._model, issued) if official else issued.forecast
        encoded = forecast.encode()
        if self._name in tick.models:
            context.send(topics.MODEL_FORECASTS, forecast, encoded)
        if official:
            self._publish_official(forecast, tick, context, encoded)
        else:
            self._tell_of_forecast(forecast, tick, False, context)


class CombinedService(_ForecastingService):
    """It runs the models that it pools itself, so it never waits for another service."""

    def __init__(self, config: Config, load: Callable[[str], FittedModel]) -> None:
        super().__init__(config, COMBINED, load)
        self._build = cache(config.build)

    def _restore(self, state: State) -> dict[str, StoredForecaster]:
        config = self._config
        return {
            name: StoredForecaster(config, self._build(name), self._load, state, f"model/{name}/")
            for name in config.pooled_models_of(config.sites[state.key])
        }

    def handle(self, record: Record, context: Context) -> bool:
        config = self._config
        if context.key not in config.sites or context.key not in config.pooled:
            return True
        models = context.cached("forecasters", lambda: self._restore(context))
        envelope = Envelope.model_validate_json(record.value)
        if envelope.type == "weather" and envelope.of:
            for stored in models.values():
                stored.take_run(envelope.of, record.value, context)
            return True
        pool, entry = SitePool(config, context), INPUT.validate_json(record.value)
        for stored in models.values():
            stored.take(entry, context)
        match entry:
            case Readings(of=context.key):
                pool.add_readings(ReadingBatch.of([entry]))
                if config.is_pool(config.official_of(config.sites[context.key])):
                    self._tell_portfolios(context, readings=entry)
            case VendorForecast():
                pool.add(entry)
            case Tick(pooled=True):
                self._issue(pool, models, entry, context)
        return True

    def _issue(
        self, pool: SitePool, models: dict[str, StoredForecaster], tick: Tick, context: Context
    ) -> None:
        now, official = tick.available_at, self._config.is_pool(tick.official)
        among_models = bool(tick.models) or pool.is_due(now)
        if not (official or among_models):
            return
        own: dict[str, Forecast] = {}
        for name, stored in models.items():
            if (issued := stored.issue(tick, context)) is None:
                return
            # Only the first model's warnings are used.
            own[name] = issued.forecast if own else with_warnings(stored.forecaster.model, issued)
        errors = [
            f"{name}: {m.forecaster.error}" for name, m in models.items() if m.forecaster.error
        ]
        context.alert("model-failed", COMBINED, now, "; ".join(errors) or None)
        pooled = pool.on_tick(tick, own)
        context.put_json("issued", issue_status(now, pooled[COMBINED].fallback))
        if among_models:
            context.send(topics.MODEL_FORECASTS, pooled[COMBINED])
        if official:
            self._publish_official(pooled[tick.official], tick, context)
