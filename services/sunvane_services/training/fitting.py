"""One refit of one site."""

import logging
from dataclasses import dataclass

from sunvane.core.site import Site
from sunvane.engine.model_files import ModelFileError
from sunvane.messages import Activation, Refit
from sunvane.models import Model
from sunvane.models.base import WorseFitError
from sunvane.models.forecasting import FittedModel, fit
from sunvane.models.history import History
from sunvane.storage.archive import Archive
from sunvane.storage.model_store import ModelStore

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    refit: Refit
    site: Site
    sources: tuple[str, ...]
    models: list[Model]
    previous: dict[str, str]
    archive: str
    store: str
    upgrades: dict[str, tuple[int, ...]]

    def outcome(self, versions: dict[str, str], failures: dict[str, str]) -> Activation:
        now = self.refit.available_at
        return Activation(
            site=self.site.id,
            available_at=now,
            trained_until=now,
            versions=versions,
            failures=failures,
        )

    def failed(self, reason: str) -> Activation:
        return self.outcome({}, {model.name: reason for model in self.models})


def train(job: Job) -> Activation:
    """Fit each model. One that fails keeps its last version; an unreachable store is an OSError."""
    now, store = job.refit.available_at, ModelStore(job.store)
    try:
        known = {
            name: r.before_refit(now) for name, r in Archive(job.archive).records(job.site).items()
        }
    except ValueError as error:
        return job.failed(str(error))
    history = History.joined(job.site.id, known)
    versions, failures = {}, {}
    for model in job.models:
        try:
            fitted = fit(
                model,
                job.site,
                job.sources,
                history,
                now,
                _previous(store, job.previous.get(model.name)),
                job.upgrades,
            )
        except WorseFitError as error:
            failures[model.name] = f"the refit was not taken into use: {error}"
        except Exception as error:
            logger.exception("training %s for %s failed", model.name, job.site.id)
            failures[model.name] = f"{type(error).__name__}: {error}"
        else:
            versions[model.name] = store.save(fitted)
    return job.outcome(versions, failures)


def _previous(store: ModelStore, version: str | None) -> FittedModel | None:
    try:
        return store.load(version) if version else None
    except ModelFileError:
        return None  # it only saves a search
