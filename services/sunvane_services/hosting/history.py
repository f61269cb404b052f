"""What ingestion sends before anything else: `[history]`, and word of an archive that the log has lost."""

import hashlib
import logging
import time
from typing import TYPE_CHECKING

from sunvane.config import Config
from sunvane.ingest.deliveries import outgoing
from sunvane.ingest.files import listing, read_history
from sunvane.ingest.validation import Validator
from sunvane.messages import topics
from sunvane.messages.deliveries import Delivery
from sunvane.messages.outgoing import Outgoing

if TYPE_CHECKING:
    from sunvane_services.hosting.host import Host

logger = logging.getLogger(__name__)


def resume_from_archive(host: "Host") -> None:
    """With an empty log, have each site that the archive knows trained from it."""
    if host.log.written(topics.INPUTS) or host.log.written(topics.DELIVERIES):
        return
    now = int(time.time())
    found = [
        Delivery(site=site, received_at=now, resume=until)
        for site in host.config.sites
        if (until := host.archive.reaches(site))
    ]
    if found:
        logger.warning(
            "the log is empty, but the archive has data of %d sites. Their models are trained from "
            "it; send again what came since it was last written",
            len(found),
        )
        host.publish_patiently(
            [Outgoing(topics.DELIVERIES, own.site, own.encode()) for own in found]
        )


def load_history(host: "Host", config: Config) -> Validator | None:
    """Load `[history]` for the sites that have not had it. Return what was read, if anything."""
    loaded = host.archive.loaded_sites()
    patterns = [own for _, _, listed in config.history_files() for own in listed]
    if not (fresh := set(config.sites) - loaded) or not patterns:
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
    if len(fresh) < len(config.sites):
        validator.refused = [refusal for refusal in validator.refused if refusal.site in fresh]
    # A load that lacks some files has a name of its own, so that a later one is not taken for it.
    lacking = repr([pattern in empty for pattern in patterns]).encode()
    load = f"history-{hashlib.sha256(lacking).hexdigest()[:8]}" if empty else "history"
    messages = outgoing(config, validator, int(now), load=load)
    # After a crash between these two steps, the inboxes know the load and pass over it.
    host.publish_patiently([m for m in messages if m.key in fresh or not m.key])
    if not empty:
        host.archive.set_loaded(loaded | fresh)
    return validator
