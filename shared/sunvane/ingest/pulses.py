"""Messages that tell inboxes, portfolios and the desk how far time has come."""

from collections import defaultdict
from typing import Any

from sunvane.config import Config
from sunvane.config.market import GRACE
from sunvane.core.times import MINUTE
from sunvane.ingest.validation import Clock
from sunvane.messages import (
    topics,
)
from sunvane.messages.deliveries import Delivery
from sunvane.messages.internal import DeskMessage, MemberUpdate
from sunvane.messages.outgoing import Outgoing


def pulses(config: Config, time: int, clock: Clock = "data") -> list[Outgoing]:
    messages = [
        Outgoing(
            topics.DELIVERIES, site, Delivery(site=site, received_at=time, pulse=time).encode()
        )
        for site in config.sites
    ]
    if clock == "wall":  # the fleet's own alerts need the time too
        messages.append(fleet_delivery(time, pulse=time))
    if clock == "data":
        return [*watermarks(config, dict.fromkeys(config.sites, time + 1)), *messages]
    messages += [
        Outgoing(topics.MEMBERS, name, MemberUpdate(time=time).encode())
        for name in config.portfolios
    ]
    # If no forecast comes for a gate, this is how the desk learns that it has passed.
    return messages + [
        Outgoing(topics.DESK, name, DeskMessage(time=time).encode())
        for name, market in config.markets.items()
        if market.open_day(time - GRACE) != market.open_day(time - GRACE - 10 * MINUTE)
    ]


def fleet_delivery(time: int, **fields: Any) -> Outgoing:
    return Outgoing(topics.DELIVERIES, "", Delivery(site="", received_at=time, **fields).encode())


def watermarks(config: Config, reached: dict[str, int]) -> list[Outgoing]:
    """On the data clock, a member is late only if its input is, however slowly that is processed."""
    by_portfolio: defaultdict[str, dict[str, int]] = defaultdict(dict)
    for site, time in reached.items():
        for portfolio in config.holders.get(site, ()):
            by_portfolio[portfolio][site] = time
    return [
        Outgoing(
            topics.MEMBERS,
            name,
            MemberUpdate(time=max(reached_by.values()) - 1, coming=reached_by).encode(),
        )
        for name, reached_by in by_portfolio.items()
    ]
