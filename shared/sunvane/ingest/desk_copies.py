"""Copies of a site's input for the desks that settle and bid. A site in no market causes none."""

from sunvane.config import Config
from sunvane.core.times import DAY
from sunvane.messages import Availability, Readings, topics
from sunvane.messages.context import Context
from sunvane.messages.internal import DeskLimit, DeskMessage
from sunvane.messages.outgoing import Outgoing

_OLDEST = 64 * DAY  # the desk revises no day that is older


def _desks_of(config: Config, site: str) -> list[str]:
    return [name for name in (site, *config.holders.get(site, ())) if name in config.markets]


def copy_readings(config: Config, readings: Readings, context: Context) -> None:
    now, site = readings.available_at, context.key
    desks = _desks_of(config, site) if readings.of == site else []
    if desks and now and max(readings.interval_end) > now - _OLDEST:
        bare = readings.model_copy(update={"measured": {}, "known_at": None})
        value = DeskMessage(time=now, readings=bare).encode()
        context.forward(Outgoing(topics.DESK, name, value) for name in desks)


def copy_limit(config: Config, entry: Availability, until: int, context: Context) -> None:
    """Only a best-value bid can go beyond the forecast, and so beyond a limit."""
    for name in _desks_of(config, context.key):
        if config.markets[name].bidding == "best-value" and until > entry.available_at:
            limit = DeskLimit(entry=entry, until=until)
            value = DeskMessage(time=entry.available_at, limit=limit).encode()
            context.forward([Outgoing(topics.DESK, name, value)])
