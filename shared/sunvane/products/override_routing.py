"""Where an override goes: to the site's own desk, and to that of each portfolio that holds it."""

from itertools import groupby

import numpy as np

from sunvane.config import Config
from sunvane.config.market import Market
from sunvane.core.arrays import ints
from sunvane.core.errors import InputError
from sunvane.core.site import WATTS
from sunvane.core.times import iso
from sunvane.messages import Override, Withdrawal, topics
from sunvane.messages.internal import DeskMessage, MemberUpdate
from sunvane.messages.outgoing import Outgoing


def trading_holders(config: Config, name: str) -> list[str]:
    """The portfolios in a market that hold this site or portfolio."""
    return [
        each for each, nested in config.nested.items() if name in nested and each in config.markets
    ]


def market_steps(config: Config, name: str) -> tuple[Market, int] | None:
    """The market whose days and steps a site's overrides use: its own, or else its portfolio's."""
    traded = [name] if name in config.markets else trading_holders(config, name)
    if not traded:
        return None
    market = config.markets[traded[0]]
    return market, market.step_of(config.subjects[traded[0]])


def override_messages(
    config: Config, name: str, change: Override, receipt: str | None = None
) -> list[Outgoing]:
    """A member's goes by way of the portfolio's inbox, where the member's forecast is known."""
    own = DeskMessage(time=change.time, override=change, receipt=receipt)
    messages = [Outgoing(topics.DESK, name, own.encode())] if name in config.markets else []
    for holder in trading_holders(config, name):
        for part in _for_holder(config, name, holder, change):
            update = MemberUpdate(desk=own.model_copy(update={"override": part}))
            messages.append(Outgoing(topics.MEMBERS, holder, update.encode()))
    if not messages:
        raise InputError(f"at {iso(change.valid_time[0])} it is in no portfolio that has a market")
    return messages


def _for_holder(config: Config, name: str, holder: str, change: Override) -> list[Override]:
    """In the portfolio's unit and for its market days, less the steps at which it is no member."""
    portfolio, market = config.portfolios[holder], config.markets[holder]
    factor = WATTS[config.subjects[name].unit] / WATTS[portfolio.site.unit]
    ends, sites = ints(change.valid_time), config.sites_of(name)
    members = [portfolio.members[site] for site in sites if site in portfolio.members]
    belongs = np.any([np.zeros(len(ends)), *(member.belongs(ends) for member in members)], axis=0)
    rows = [row for row in np.argsort(ends).tolist() if belongs[row]]
    parts = []
    for day, group in groupby(rows, lambda row: market.day_at(change.valid_time[row] - 1)):
        steps = list(group)
        before = [change.before[row] for row in steps] if change.before else []
        fields = {
            "day": day,
            "member": name,
            "valid_time": [change.valid_time[row] for row in steps],
            "power": [factor * change.power[row] for row in steps],
            "before": [power and factor * power for power in before],
        }
        parts.append(change.model_copy(update=fields))
    return parts


def withdrawal_messages(
    config: Config, name: str, withdrawal: Withdrawal, receipt: str | None = None
) -> list[Outgoing]:
    """They take the same ways as the override, so that none overtakes it."""
    own = DeskMessage(time=withdrawal.time, withdrawal=withdrawal, receipt=receipt)
    messages = [Outgoing(topics.DESK, name, own.encode())] if name in config.markets else []
    of_member = own.model_copy(
        update={"withdrawal": withdrawal.model_copy(update={"member": name})}
    )
    update = MemberUpdate(desk=of_member).encode()
    return messages + [Outgoing(topics.MEMBERS, h, update) for h in trading_holders(config, name)]
