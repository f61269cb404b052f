"""A refit on a site's archive, as the training process runs it."""

from functools import partial
from typing import NamedTuple

from sunvane.engine.fleet import Candidate, FleetAccess
from sunvane.engine.refit import RefitJob
from sunvane.messages import Activation
from sunvane.storage.archive import Archive
from sunvane.storage.model_store import ModelStore
from sunvane_services.training.fleet import fleet_model


class Job(NamedTuple):
    refit: RefitJob
    archive: str
    store: str
    candidates: tuple[Candidate, ...] = ()  # for the fleet model of the site's kind
    fleet_only: bool = False


def train(job: Job) -> Activation:
    """A store that cannot be reached raises OSError, so that the job is tried again."""
    try:
        data = Archive(job.archive).records(job.refit.site)
    except ValueError as error:
        return job.refit.failed(str(error))
    fleet = FleetAccess(partial(fleet_model, job.archive, job.candidates), job.fleet_only)
    return job.refit.run(data, ModelStore(job.store), fleet=fleet if job.candidates else None)
