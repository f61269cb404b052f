"""Follows the inboxes for one model, and publishes its forecasts on ticks."""

from collections.abc import Callable, Iterator

from sunvane.config import Config
from sunvane.core.site import Site
from sunvane.engine.issuing import issue
from sunvane.engine.model_files import ModelFileError
from sunvane.engine.recent import Recent
from sunvane.messages import (
    INPUT,
    Activation,
    Envelope,
    Fallback,
    Readings,
    Tick,
    Weather,
    topics,
)
from sunvane.messages.context import Context
from sunvane.messages.internal import MemberUpdate
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.state import State
from sunvane.models.forecasting import FittedModel
from sunvane.models.history import History
from sunvane.models.recalibration import TrackRecord
from sunvane.products.warnings import alerts
from sunvane.streams.log import Record
from sunvane.streams.service import Gauge, Service


def group_of(model: str) -> str:
    return f"model-{model}"


class Forecaster(Service):
    topics = (topics.INPUTS,)

    def __init__(self, config: Config, name: str, load: Callable[[str], FittedModel]) -> None:
        """`load` gives the model with a version. A version is a hash, so it always gives the same."""
        self.group = group_of(name)
        self._config, self._model, self._load = config, config.build(name), load

    def handle(self, record: Record, context: Context) -> bool:
        if context.key in self._config.portfolios:
            return True
        envelope = Envelope.model_validate_json(record.value)
        if envelope.of not in (None, context.key) and not self._model.uses_neighbours:
            return True
        message, name = INPUT.validate_json(record.value), self._model.name
        if isinstance(message, Readings):
            Recent(context).add_readings(message)
            if message.of == context.key and self._is_official(context.key):
                self._share(MemberUpdate(readings=message), context)
        elif isinstance(message, Weather):
            Recent(context).add_run(message, record.value)
        elif isinstance(message, Activation) and name in message.versions:
            versions = [message.versions[name], *context.get_json("versions", [])]
            context.put_json("versions", list(dict.fromkeys(versions))[:2])
        elif isinstance(message, Tick) and name in (*message.models, message.official):
            if (site := self._config.sites.get(context.key)) is None:
                return True  # it has been taken out of the configuration
            if message.rewound:
                for of in (site.id, *site.neighbours):
                    Recent(context).rewind(of, message.available_at)
                context.delete("record")
            # A tick that is retried after later ones would see data from after its time.
            if message.rewound or message.available_at > context.get_json("issued", {}).get(
                "time", 0
            ):
                self._issue(site, message, context)
        return True

    def _issue(self, site: Site, tick: Tick, context: Context) -> None:
        now, name, recent = tick.available_at, self._model.name, Recent(context)
        wanted = (site.id, *(site.neighbours if self._model.uses_neighbours else ()))
        history = History.joined(site.id, {other: recent.of(other) for other in wanted})
        version, fitted, trouble = self._fitted(context)
        message, record = issue(
            self._model,
            fitted,
            version,
            site,
            self._config.sources_of(site),
            history,
            tick,
            self._config.forecast.quantiles,
            degraded=trouble is not None,
            record=TrackRecord.decode(context.get("record") or b""),
        )
        if record:
            context.put("record", record.encode())
        if Fallback.MODEL_ERROR in message.fallback:
            trouble = "the model threw an error; see the service's log"
        context.alert("model-failed", name, now, trouble)
        if name in tick.models:
            context.send(topics.MODEL_FORECASTS, message)
        if name == tick.official:
            context.send(topics.OFFICIAL, message)
            alerts.warn(site, message, self._config.alerts.warn_from, context)
            alerts.report(site, message, context)
        if site.id in self._config.holders:
            part = MemberUpdate(
                forecast=message,
                official=name == tick.official,
                on_run=bool(tick.models),
                reissue=tick.reissue,
                rewound=tick.rewound,
            )
            self._share(part, context)
        share = sum(why is not None for why in message.fallback) / len(message.fallback)
        context.put_json("issued", {"time": now, "fallback": share})

    def _is_official(self, site: str) -> bool:
        config = self._config
        return site in config.holders and config.official_of(config.sites[site]) == self._model.name

    def _share(self, share: MemberUpdate, context: Context) -> None:
        """Tell the site's portfolios. Coming from here, readings and forecasts keep the inbox's order."""
        config = self._config
        wanting = [
            name
            for name in config.holders[context.key]
            if share.readings
            or share.official
            or self._model.name in config.models_of(config.subjects[name])
        ]
        encoded = share.encode() if wanting else b""
        context.forward(Outgoing(topics.MEMBERS, name, encoded) for name in wanting)

    def _fitted(self, context: Context) -> tuple[str | None, FittedModel | None, str | None]:
        """The active model or else the one before it, and what went wrong on the way."""
        loaded: dict[str, FittedModel] = context.cached("model", dict)
        trouble = None
        for version in context.get_json("versions", []):
            try:
                if version not in loaded:
                    fitted = self._load(version)
                    loaded.clear()
                    loaded[version] = fitted
                return version, loaded[version], trouble
            except ModelFileError as error:
                trouble = trouble or str(error)
        return None, None, trouble

    def gauges(self, state: State) -> Iterator[Gauge]:
        if issued := state.get_json("issued"):
            labels = {"site": state.key, "model": self._model.name}
            yield Gauge("issued_timestamp_seconds", labels, issued["time"])
            yield Gauge("fallback_ratio", labels, issued["fallback"])
