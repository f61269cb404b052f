"""Tells a portfolio's desk what is forecast for each member that a trader has overridden."""

from collections.abc import Callable

import numpy as np

from sunvane.config import Config
from sunvane.core.arrays import Ints
from sunvane.core.site import digits_for
from sunvane.core.times import forecast_steps
from sunvane.messages import Forecast, topics
from sunvane.messages.context import Context
from sunvane.messages.internal import DeskMessage, MemberPower
from sunvane.products.portfolio.sums import on_steps


class MemberOverrides:
    """The state row `overridden` has each such member, and when its last overridden step ends."""

    def __init__(
        self, config: Config, context: Context, forecast_of: Callable[[str], Forecast | None]
    ) -> None:
        self._config, self._context, self._forecast_of = config, context, forecast_of
        self._portfolio = config.portfolios[context.key]

    def pass_on(self, message: DeskMessage, last_issue: int) -> None:
        """Send a member's override, or its withdrawal, on to the desk."""
        if (change := message.override) and change.member:
            until = self._context.get_json("overridden", {})
            until[change.member] = max(until.get(change.member, 0), *change.valid_time)
            self._context.put_json("overridden", until)
            step = self._portfolio.site.step
            ends = forecast_steps(change.time, step)
            power = MemberPower(
                issue_time=last_issue,
                step_seconds=step,
                valid_time=ends.tolist(),
                members={change.member: self._power(change.member, ends)},
            )
            message = message.model_copy(update={"member_power": power})
        self._context.send(topics.DESK, message)

    def added_to(self, total: Forecast) -> Forecast:
        if not (known := self._context.get_json("overridden")):
            return total
        until = {name: end for name, end in known.items() if end > total.issue_time}
        self._context.put_json("overridden", until)
        power = {name: self._power(name, np.array(total.valid_time)) for name in until}
        return total.model_copy(update={"member_power": power})

    def _power(self, name: str, ends: Ints) -> list[float]:
        """Its part in the sum of delivered means. A member may itself be a portfolio."""
        site, members, total = self._portfolio.site, self._portfolio.members, np.zeros(len(ends))
        for each in filter(members.__contains__, self._config.sites_of(name)):
            total += on_steps(members[each], self._forecast_of(each), ends, site.step, True).mean
        return list(total.round(digits_for(site.capacity) + 3).tolist())
