"""Traders' overrides of one site or portfolio, and of its members: which hold, and their effect."""

import hashlib
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from sunvane.config import Config
from sunvane.config.market import Market
from sunvane.config.portfolio import Portfolio
from sunvane.core.arrays import Floats, Ints, Mask, floats, ints
from sunvane.core.errors import InputError, shown
from sunvane.core.site import Site
from sunvane.core.times import MINUTE, day_span, iso, market_day
from sunvane.messages import MessagePart, Override, Withdrawal
from sunvane.messages.internal import MemberPower
from sunvane.messages.state import State
from sunvane.models.forecast_arrays import averaged

MAX_OVERRIDES = 50  # in force for one day, from one site or member
_MAX_ENTRIES = 200  # for one day, with the members' and the withdrawn ones; they must fit a message
_KEPT = timedelta(days=3)
_QUARTER = 15 * MINUTE  # every market's step is a multiple of it


def with_id(change: Override) -> Override:
    """The id follows from the content, so a request that is sent again gets the same one."""
    content = repr((change.day, change.who, change.why, change.valid_time, change.power))
    digest = hashlib.sha256(content.encode()).hexdigest()[:12]
    return change.model_copy(update={"id": change.id or digest})


def check_override(market: Market, step: int, plant: Site | Portfolio, change: Override) -> None:
    """Raises InputError unless it gives power that the plant can make, for steps yet to end."""
    site = plant if isinstance(plant, Site) else plant.site
    if change.day > market.open_day(change.time):
        raise InputError(f"the next day that is open is {market.open_day(change.time)}")
    if len(change.power) != len(change.valid_time) or len({*change.valid_time}) < len(change.power):
        raise InputError("give one power for each valid_time, and each valid_time once")
    if wrong := {*change.valid_time} - {*market_day(change.day, market.timezone, step).tolist()}:
        raise InputError(f"{iso(min(wrong))} does not end a step of the market day {change.day}")
    if min(change.valid_time) <= change.time:
        raise InputError(f"the step that ends at {iso(min(change.valid_time))} is over")
    limits = plant.most_power(ints(change.valid_time)).tolist()
    for end, power, limit in zip(change.valid_time, change.power, limits, strict=True):
        if not 0 <= power <= limit * (1 + 1e-9):
            raise InputError(
                f"power must be from 0 to {limit:g} {site.unit}, the most that the plant can make, "
                f"but is {power:g} for {iso(end)}"
            )


def _without(overrides: list[Override], named: Override | Withdrawal) -> list[Override]:
    """Like overrides of two members have the same id."""
    return [each for each in overrides if (each.id, each.member) != (named.id, named.member)]


class DayOverrides(MessagePart):
    in_force: list[Override] = []  # the oldest first
    withdrawn: list[Withdrawal] = []
    needed: list[str] = []  # ids without which the day's bid cannot be made again


class Effect(NamedTuple):
    """What overrides do to each step of a market day."""

    power: Floats  # given for the site itself; NaN where none is
    member_shift: Floats
    by_member: Mask  # where a member has an override

    def shift(self, mean: Floats) -> Floats:
        """By how much the mean and the quantiles move. The site's own override has the last word."""
        return np.where(np.isnan(self.power), self.member_shift, self.power - mean)


class OverrideBook:
    """Its state rows are `override/DAY`, and `member-power/SITE` for a member with an override."""

    def __init__(self, config: Config, state: State) -> None:
        self._config, self._state, self._market = config, state, config.markets[state.key]
        self._step = self._market.step_of(config.subjects[state.key])

    def of(self, day: date) -> DayOverrides:
        return DayOverrides.model_validate_json(self._state.get(f"override/{day}") or b"{}")

    def save(self, day: date, entries: DayOverrides) -> None:
        self._state.put(f"override/{day}", entries.model_dump_json().encode())
        self._state.delete_range("override/", str(day - _KEPT))

    def add(self, change: Override) -> bool:
        """False for a repeat. Raises InputError if it is refused."""
        entries, change = self.of(change.day), with_id(change)
        earlier = [each for each in entries.in_force if each.member == change.member]
        if earlier and earlier[-1].id == change.id:
            return False
        if change.member is None:  # a member's was checked against the member
            check_override(self._market, self._step, self._config.plant(self._state.key), change)
        if len(earlier) >= MAX_OVERRIDES:
            raise InputError(f"{change.day} has reached the limit of {MAX_OVERRIDES} overrides")
        if len(entries.in_force) + len(entries.withdrawn) >= _MAX_ENTRIES:
            raise InputError(
                f"{change.day} has reached the limit of {_MAX_ENTRIES} overrides, "
                "counting its members' and those withdrawn"
            )
        in_force = [*_without(entries.in_force, change), change]
        self.save(change.day, entries.model_copy(update={"in_force": in_force}))
        return True

    def withdraw(self, withdrawal: Withdrawal) -> list[date]:
        """The days that it changes; none for a repeat. Raises InputError if it is refused."""
        books = {
            date.fromisoformat(day): DayOverrides.model_validate_json(stored)
            for day, stored in self._state.scan("override/")
        }
        days = [day for day, b in books.items() if _without(b.in_force, withdrawal) != b.in_force]
        if not days and all(w.id != withdrawal.id for b in books.values() for w in b.withdrawn):
            raise InputError(f"no override in force has the id {shown(withdrawal.id)}")
        for day in days:
            needed = withdrawal.member is None and withdrawal.id in books[day].needed
            if needed and not self.has_begun(day, withdrawal.time):
                raise InputError(
                    f"the bid for {day} cannot be made without this override; "
                    "send another for the same steps in its place"
                )
        for day in days:
            rest = _without(books[day].in_force, withdrawal)
            changes = {"in_force": rest, "withdrawn": [*books[day].withdrawn, withdrawal]}
            self.save(day, books[day].model_copy(update=changes))
        return days

    def has_begun(self, day: date, time: int) -> bool:
        return time >= day_span(day, self._market.timezone)[0]

    def mark_needed(self, day: date, ids: list[str]) -> None:
        self.save(day, self.of(day).model_copy(update={"needed": ids}))

    def note_member_power(self, power: MemberPower, in_order: bool) -> None:
        """Forecasts come `in_order`. What comes with an override may have been overtaken by one."""
        for member, values in power.members.items():
            row = f"member-power/{member}"
            if in_order or self._state.get_json(row, {}).get("issue_time", 0) <= power.issue_time:
                self._state.put(
                    row, power.model_copy(update={"members": {member: values}}).encode()
                )

    def effect(self, day: date, overrides: list[Override], step: int) -> Effect:
        """It goes by quarter-hours, since an override may have been made on other steps."""
        quarters = market_day(day, self._market.timezone, _QUARTER)
        power, shifts = np.full(len(quarters), np.nan), dict[str, Floats]()
        for change in overrides:
            ends, length = ints(change.valid_time), change.step_seconds or step
            within = (quarters[:, None] <= ends) & (quarters[:, None] > ends - length)
            rows, given = np.nonzero(within)
            if change.member is None:
                power[rows] = floats(change.power)[given]
            else:
                shift = shifts.setdefault(change.member, np.full(len(quarters), np.nan))
                forecast = self._member_forecast(change.member, ends, length)
                shift[rows] = (floats(change.power) - forecast)[given]
        # An override of a portfolio within this one has the last word on its own members.
        for outer in shifts:
            for inner in shifts.keys() & self._config.nested.get(outer, set()):
                shifts[inner][~np.isnan(shifts[outer])] = 0
        shape = len(quarters) * _QUARTER // step, step // _QUARTER
        table = np.reshape([*shifts.values()], (len(shifts), *shape))
        return Effect(
            power=power.reshape(shape).mean(axis=1),
            member_shift=np.nansum(table, axis=0).mean(axis=1),
            by_member=np.asarray(np.isfinite(table).any(axis=(0, 2))),
        )

    def _member_forecast(self, member: str, ends: Ints, step: int) -> Floats:
        known = MemberPower.model_validate_json(self._state.get(f"member-power/{member}") or b"")
        [values] = known.members.values()
        table = floats(values)[:, None]
        return averaged(ints(known.valid_time), table, known.step_seconds, ends, step)[:, 0]
