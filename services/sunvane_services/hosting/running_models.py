"""A running system's model versions, fits, forecasts and inputs, for `sunvane models` and the API."""

import time
from dataclasses import dataclass

import numpy as np

from sunvane.config import OFFICIAL, Config
from sunvane.core.arrays import ints
from sunvane.core.errors import InputError, require_known
from sunvane.core.site import Site
from sunvane.engine.forecaster import checked
from sunvane.engine.model_files import ModelFileError
from sunvane.messages import INPUT, Forecast, Readings, Weather, topics
from sunvane.messages.deliveries import Delivery, Pin
from sunvane.messages.http import ModelVersion
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.state import State
from sunvane.models import ForecastContext, IncompatibleFitError
from sunvane.models.explanation import StepExplanation, explain_change, explain_step
from sunvane.models.forecasting import FittedModel
from sunvane.models.history import History, ReadingBatch, WeatherRun, latest_versions
from sunvane.models.recalibration import TrackRecord
from sunvane.storage.archive import Archive
from sunvane.storage.model_store import ModelStore
from sunvane.streams.log import Log
from sunvane_services.archiving import Archiver
from sunvane_services.forecasting import group_of
from sunvane_services.gateway import ViewBuilder, model_versions
from sunvane_services.gateway.past import Past
from sunvane_services.hosting.embedded import view_of


@dataclass(frozen=True)
class RunningModels:
    config: Config
    log: Log
    archive: Archive
    store: ModelStore

    def site(self, name: str) -> Site:
        require_known("site", name, self.config.sites)
        return self.config.sites[name]

    def _state(self, group: str, site: str) -> State:
        rows = self.log.table(group)
        view_of(self.log)  # waits until every table has caught up
        return State(site, rows)

    def all_versions(self, site: str) -> list[ModelVersion]:
        """Each model's, newest first."""
        official = self.config.official_of(self.site(site))
        return model_versions(self._state(ViewBuilder.group, site), official)

    def versions(self, site: str, model: str | None) -> list[ModelVersion]:
        """Of one model, by default the official one."""
        settings = self.site(site)
        name = model or self.config.own_model_of(settings)
        require_known("model", name, dict.fromkeys(self.config.models_of(settings)))
        return [version for version in self.all_versions(site) if version.model == name]

    def active(self, site: str, model: str | None) -> ModelVersion | None:
        return next((version for version in self.versions(site, model) if version.active), None)

    def load(self, model: str, version: str) -> FittedModel:
        try:
            return checked(self.config.build(model), self.store.load(version))
        except ModelFileError as error:
            raise InputError(str(error)) from None
        except IncompatibleFitError as error:
            raise InputError(f"version {version} of {model} cannot be used: {error}") from None

    def why_not_ready(self, site: str, model: str) -> str | None:
        """Why the model's forecasts at the site are not yet those of a sound fit."""
        if self.config.is_pool(model):
            return None if site in self.config.pooled else "combined does not run there yet"
        if model not in self.config.models_of(self.site(site)):
            return "it does not run there"
        if not (version := self.active(site, model)):
            return "it has not been trained yet"
        try:
            return None if self.load(model, version.version).ready else "it had too little history"
        except InputError as error:
            return str(error)

    def pin(self, site: str, version: ModelVersion, hold: bool) -> None:
        self.load(version.model, version.version)
        order = Pin(model=version.model, to=version.version if hold else None)
        delivery = Delivery(site=site, received_at=int(time.time()), pin=order)
        self.log.publish([Outgoing(topics.DELIVERIES, site, delivery.encode())])

    def published(self, site: str, model: str | None, as_of: int | None) -> Forecast | None:
        """The last forecast that was issued by then. The official model also issues between runs."""
        past = Past(self.site(site), view_of(self.log), self.archive)
        official = past.forecast(OFFICIAL, as_of)
        if model is None:
            return official
        candidates = [past.forecast(model, as_of), official]
        of_model = [forecast for forecast in candidates if forecast and forecast.model == model]
        return max(of_model, key=lambda forecast: forecast.issue_time, default=None)

    def context_of(self, forecast: Forecast) -> ForecastContext:
        """What was known when a forecast was issued."""
        site, now = self.site(forecast.site), forecast.issue_time
        # These rows are read first, since they move into the archive and never back.
        held = self._state(Archiver.group, site.id).scan(f"held/{topics.INPUTS}/")
        unarchived = [INPUT.validate_json(value) for _, value in held]
        histories = {}
        for name, archived in self.archive.records(site).items():
            history = histories[name] = History()
            readings = [m for m in unarchived if isinstance(m, Readings) and m.of == name]
            for batch in (archived.readings, ReadingBatch.of(readings)):
                known = batch.as_of(now)
                history.add_readings(known.time, known.power)
            runs = [WeatherRun.of(m) for m in unarchived if isinstance(m, Weather) and m.of == name]
            for run in latest_versions(r for r in (*archived.runs, *runs) if r.available_at <= now):
                history.add_run(run)
        levels = np.array([int(name[1:]) / 100 for name in sorted(forecast.quantiles)])
        sources, history = self.config.sources_of(site), History.joined(site.id, histories)
        return ForecastContext(site, sources, now, history, ints(forecast.valid_time), levels)

    def track_record(self, site: str, model: str) -> TrackRecord:
        """Today's also serves an earlier forecast: only times that had a reading then count."""
        return TrackRecord.decode(self._state(group_of(model), site).get("record") or b"")

    def explain(
        self, forecast: Forecast, valid_time: int
    ) -> tuple[StepExplanation, StepExplanation | None]:
        """What moved one step of a published forecast, and what its newest run changed there."""
        model, version = self.config.build(forecast.model), forecast.model_version
        fitted = self.load(model.name, version) if version else None
        arguments = model, fitted, self.context_of(forecast), valid_time
        record = self.track_record(forecast.site, model.name) if model.recalibrates else None
        return explain_step(*arguments, record), explain_change(*arguments, record)
