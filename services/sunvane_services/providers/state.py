"""What is stored of each live feed: for its poller to go on from, and for status and metrics."""

import logging

import orjson
from pydantic import BaseModel, Field

from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.core.site import Site
from sunvane.core.times import Time
from sunvane.storage.folder import Folder, safe_name
from sunvane_services.providers import PROVIDERS

logger = logging.getLogger(__name__)

FORMAT = 1


class LackingRun(BaseModel):
    issue_time: Time
    reason: str


class FeedProgress(BaseModel):
    polled_at: Time | None = Field(None, description="When the poller was last at work")
    newest_run: Time | None = Field(None, description="The issue time of the newest delivered run")
    downloading: Time | None = Field(None, description="The issue time of the run in hand")
    lacking: list[LackingRun] = Field([], description="Late or partial runs, the newest first")
    failure: str | None = Field(None, description="Why the last poll failed")
    warning: str | None = Field(None, description="Something to mend, although runs arrive")


class FeedStatus(FeedProgress):
    """A weather source that Sunvane fetches itself."""

    source: str
    provider: str
    attribution: str = Field(description="The credit to show wherever its data is shown")


class FeedState(FeedProgress):
    """Losing it costs only the runs missed during a stop, since a repeat changes nothing."""

    format: int = FORMAT
    setup: str = ""  # a digest of the sites and settings
    first_run: int | None = None  # runs before it are history, and are not caught up on
    whole_run: int | None = None  # the newest run, if it was sent whole; a start sends it again
    delivered: dict[int, str] = {}  # by issue time, a digest of the parts that were sent


def _file_name(source: str) -> str:
    return f"feed-{safe_name(source)}.json"


def load_state(folder: Folder, source: str) -> FeedState:
    name = _file_name(source)
    try:
        stored = orjson.loads(folder.read(name) or b'{"format": 1}')
        if stored["format"] <= FORMAT:
            return FeedState.model_validate(stored)
    except (ValueError, LookupError, TypeError):
        logger.warning("%s/%s is damaged, so the feed starts from its newest run", folder, name)
        return FeedState()
    raise InputError(f"{folder}/{name} is from a later Sunvane")


def save_state(folder: Folder, source: str, state: FeedState) -> None:
    folder.write(_file_name(source), state.model_dump_json().encode())


def feed_statuses(config: Config, archive: Folder) -> list[FeedStatus]:
    statuses = []
    for name, source in config.nwp.items():
        if source.provider in PROVIDERS:
            try:
                progress: FeedProgress = load_state(archive, name)
            except (InputError, OSError) as error:
                progress = FeedProgress(failure=str(error))
            statuses.append(
                FeedStatus(
                    source=name,
                    provider=source.provider,
                    attribution=PROVIDERS[source.provider].attribution,
                    **{field: getattr(progress, field) for field in FeedProgress.model_fields},
                )
            )
    return statuses


def attributions(config: Config, site: Site) -> list[str]:
    """The credits for the weather behind the forecasts of a site or portfolio."""
    portfolio = config.portfolios.get(site.id)
    sites = [member.site for member in portfolio.members.values()] if portfolio else [site]
    names = (
        config.nwp[source].provider for member in sites for source in config.sources_of(member)
    )
    return list(dict.fromkeys(PROVIDERS[name].attribution for name in names if name in PROVIDERS))
