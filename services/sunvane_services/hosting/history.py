"""What ingestion publishes first: `[history]`, or after the loss of the log, orders to use the archive."""

import hashlib
import logging
import time
from typing import TYPE_CHECKING

from sunvane.config import Config
from sunvane.ingest.deliveries import outgoing
from sunvane.ingest.files import listing, load_files, read_history
from sunvane.ingest.validation import Validator
from sunvane.ingest.vendors import POOL_MEMORY, read_past_forecasts
from sunvane.messages import topics
from sunvane.messages.deliveries import Delivery
from sunvane.messages.outgoing import Outgoing
from sunvane_services.hosting.price_history import load_prices

if TYPE_CHECKING:
    from sunvane_services.hosting.host import Host

logger = logging.getLogger(__name__)


def resume_from_archive(host: "Host") -> None:
    """If the log is empty, order a refit from the archive for each site that has data there."""
    if host.log.written(topics.INPUTS) or host.log.written(topics.DELIVERIES):
        return
    now = int(time.time())
    resumes = [
        Delivery(site=site, received_at=now, resume=until)
        for site in host.config.sites
        if (until := host.archive.reaches(site))
    ]
    if resumes:
        logger.warning(
            "the log is empty, but the archive has data of %d sites. Their models are trained from "
            "it; send again what came since it was last written",
            len(resumes),
        )
        host.publish_with_retry(
            [Outgoing(topics.DELIVERIES, resume.site, resume.encode()) for resume in resumes]
        )


def _load_forecasts(host: "Host", config: Config) -> None:
    """Send `[history] forecasts` to the pools. Ingestion passes over those that it has had."""
    patterns = [pattern for pattern in config.history.forecasts if listing(pattern)]
    if empty := [pattern for pattern in config.history.forecasts if pattern not in patterns]:
        logger.warning("no forecasts yet in %s", ", ".join(empty))
    now = int(time.time())
    oldest = now - POOL_MEMORY if host.clock == "wall" else 0
    deliveries = (
        Delivery(site=forecast.site, received_at=now, forecast=forecast, past=True)
        for forecast in read_past_forecasts(config, load_files(patterns))
        if forecast.site in config.pooled and forecast.issue_time >= oldest
    )
    host.publish_with_retry([Outgoing(topics.DELIVERIES, d.site, d.encode()) for d in deliveries])


def load_history(host: "Host", config: Config) -> Validator | None:
    """Load `[history]` for the sites that have not had it. Return what was read, if anything."""
    load_prices(host, config)
    if config.pooled:
        _load_forecasts(host, config)
    loaded = host.archive.loaded_sites()
    patterns = [pattern for _, _, listed in config.history_files() for pattern in listed]
    if not (new_sites := set(config.sites) - loaded) or not patterns:
        return None
    if empty := [pattern for pattern in patterns if not listing(pattern)]:
        logger.warning(
            "no history yet in %s; what is there at the next start is learned from",
            ", ".join(empty),
        )
    if len(empty) == len(patterns):
        return None
    now = time.time()
    validator = Validator(config, now, host.clock)
    read_history(config, validator, without=empty)
    if len(new_sites) < len(config.sites):
        validator.refused = [refusal for refusal in validator.refused if refusal.site in new_sites]
    # A load that lacks some files gets another id, so that a later, fuller load is not seen as a repeat.
    missing = repr([pattern in empty for pattern in patterns]).encode()
    load = f"history-{hashlib.sha256(missing).hexdigest()[:8]}" if empty else "history"
    messages = outgoing(config, validator, int(now), load=load)
    # After a crash between these two steps, the inboxes recognise the load's id and skip the repeat.
    host.publish_with_retry([m for m in messages if m.key in new_sites or not m.key])
    if not empty:
        host.archive.set_loaded(loaded | new_sites)
    return validator
