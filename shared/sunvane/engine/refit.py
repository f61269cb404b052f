"""One refit of one site's models."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from sunvane.core.site import Site
from sunvane.engine.fleet import FleetAccess
from sunvane.engine.model_files import ModelFileError
from sunvane.messages import Activation, Refit
from sunvane.models import Model
from sunvane.models.base import WorseFitError
from sunvane.models.forecasting import FittedModel, fit
from sunvane.models.history import History, SiteData

logger = logging.getLogger(__name__)


class FitStore(Protocol):
    def save(self, fitted: FittedModel) -> str:
        """Store a fit, and return its version."""

    def load(self, version: str) -> FittedModel:
        """Raises `ModelFileError`."""


def activation_of(order: Refit, versions: dict[str, str], failures: dict[str, str]) -> Activation:
    site, now = order.site, order.available_at
    return Activation(
        site=site, available_at=now, trained_until=now, versions=versions, failures=failures
    )


@dataclass(frozen=True)
class RefitJob:
    order: Refit
    site: Site
    sources: tuple[str, ...]
    upgrades: Mapping[str, tuple[int, ...]]
    models: list[Model]
    previous: dict[str, str]  # each model's last version

    def run(
        self,
        data: Mapping[str, SiteData],
        store: FitStore,
        keep_flagged: bool = False,
        fleet: FleetAccess | None = None,
    ) -> Activation:
        """Fit each model on the site's and its neighbours' data. One that fails keeps its version."""
        now, site = self.order.available_at, self.site
        known = {name: part.before_refit(now, keep_flagged) for name, part in data.items()}
        history, versions, failures = History.joined(site.id, known), {}, {}
        for model in self.models:
            start = (
                fleet.for_refit(site, history.readings, now) if fleet and model.uses_fleet else None
            )
            alone = bool(fleet and start and fleet.alone)
            try:
                previous = self._previous(model, store)
                fitted = fit(
                    model, site, self.sources, history, now, previous, self.upgrades, start, alone
                )
            except WorseFitError as error:
                failures[model.name] = f"the refit was not taken into use: {error}"
            except Exception as error:
                logger.exception("training %s for %s failed", model.name, site.id)
                failures[model.name] = f"{type(error).__name__}: {error}"
            else:
                try:
                    versions[model.name] = store.save(fitted)
                except ValueError as error:  # a plug-in returned what no file can hold
                    failures[model.name] = f"its fit cannot be stored: {error}"
        return activation_of(self.order, versions, failures)

    def _previous(self, model: Model, store: FitStore) -> FittedModel | None:
        try:
            return store.load(self.previous[model.name]) if model.name in self.previous else None
        except ModelFileError:
            return None  # it only saves a search

    def failed(self, reason: str) -> Activation:
        return activation_of(self.order, {}, {model.name: reason for model in self.models})
