"""A refit on a site's archive, as the training process runs it."""

from typing import NamedTuple

from sunvane.engine.refit import RefitJob
from sunvane.messages import Activation
from sunvane.storage.archive import Archive
from sunvane.storage.model_store import ModelStore


class Job(NamedTuple):
    refit: RefitJob
    archive: str
    store: str


def train(job: Job) -> Activation:
    """A store that cannot be reached raises OSError, so that the job is tried again."""
    try:
        data = Archive(job.archive).records(job.refit.site)
    except ValueError as error:
        return job.refit.failed(str(error))
    return job.refit.run(data, ModelStore(job.store))
