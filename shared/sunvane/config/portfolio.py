"""A `[[portfolio]]` table, resolved to its member sites."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import AliasChoices, BeforeValidator, Field

from sunvane.core.arrays import Floats, Ints, Mask
from sunvane.core.errors import InputError, shown
from sunvane.core.site import WATTS, Name, RampTime, Settings, Site, Unit
from sunvane.core.times import HOUR, MINUTE, Day, Duration, Zone

MAX_DEPTH = 10
MAX_SITES = 2000
_FOREVER = 2**62


class Membership(Settings):
    id: str = Field(validation_alias=AliasChoices("id", "site"))
    start: Day = Field(0, alias="from")
    until: Day = _FOREVER


def _as_table(entry: object) -> object:
    return {"id": entry} if isinstance(entry, str) else entry


class PortfolioTable(Settings):
    id: Name
    sites: tuple[Annotated[Membership, BeforeValidator(_as_table)], ...] = Field(min_length=1)
    name: str | None = Field(None, max_length=200)
    official: str | None = None  # `combined` or a vendor; by default, the sum of the members
    unit: Unit | None = None
    timezone: Zone | None = None
    deadline: Annotated[Duration, Field(ge=1, le=HOUR)] = 5 * MINUTE
    min_coverage: float = Field(0.98, gt=0, le=1)
    ramp_size: float | None = Field(None, ge=0)
    ramp_within: RampTime = 3 * HOUR


class Member(NamedTuple):
    site: Site
    factor: float  # from its unit to the portfolio's
    spans: list[tuple[int, int]]  # from when until when it is a member

    @property
    def capacity(self) -> float:
        return self.factor * self.site.capacity

    def belongs(self, ends: Ints) -> Mask:
        return np.asarray(np.any([(ends > a) & (ends <= b) for a, b in self.spans], axis=0))

    def belongs_within(self, after: int, until: int) -> bool:
        return any(a < until and b > after for a, b in self.spans)


@dataclass(frozen=True)
class Portfolio:
    table: PortfolioTable
    members: dict[str, Member]

    @cached_property
    def site(self) -> Site:
        """The portfolio as one plant, which is how it is scored, archived and shown."""
        members = list(self.members.values())
        changes = sorted(
            change
            for m in members
            for a, b in m.spans
            for change in ((a, m.capacity), (b, -m.capacity))
        )
        solar = all(m.site.kind == "solar" for m in members)
        largest = max(members, key=lambda m: m.capacity).site
        mostly_solar = sum(m.capacity * (1 if m.site.kind == "solar" else -1) for m in members) > 0
        zones = {m.site.timezone for m in members}
        return Site.model_construct(
            id=self.table.id,
            name=self.table.name,
            kind="solar" if solar else "wind",
            capacity=float(f"{max(accumulate(size for _, size in changes)):.12g}"),
            unit=_unit(self.table, [m.site for m in members]),
            step=math.lcm(*(m.site.step for m in members)),
            timezone=self.table.timezone or (zones.pop() if len(zones) == 1 else None),
            latitude=largest.latitude,
            longitude=largest.longitude,
            ramp_size=0 if mostly_solar and self.table.ramp_size is None else self.table.ramp_size,
            ramp_within=self.table.ramp_within,
        )

    def most_power(self, ends: Ints) -> Floats:
        """The most power that its members in each interval can produce together."""
        each = [m.factor * m.site.most_power(ends) * m.belongs(ends) for m in self.members.values()]
        return np.asarray(np.sum(each, axis=0))


def _unit(table: PortfolioTable, sites: list[Site]) -> Unit:
    units = {site.unit for site in sites}
    return table.unit or (units.pop() if len(units) == 1 else "MW")


def resolve(
    table: PortfolioTable, tables: Mapping[str, PortfolioTable], sites: Mapping[str, Site]
) -> Portfolio:
    spans: dict[str, list[tuple[int, int]]] = {}
    for count, (name, span) in enumerate(_leaves(table, tables, (table.id,), 0, _FOREVER)):
        if count >= MAX_SITES:
            raise InputError(f"it has more than the limit of {MAX_SITES} sites")
        if span[0] < span[1]:
            spans.setdefault(name, []).append(span)
    if not spans:
        raise InputError("no site ever belongs to it")
    for name, periods in spans.items():
        if any(end > start for (_, end), (start, _) in pairwise(sorted(periods))):
            raise InputError(f"it holds {shown(name)} twice at once, which would count it twice")
    unit = _unit(table, [sites[name] for name in spans])
    return Portfolio(
        table,
        {
            name: Member(sites[name], WATTS[sites[name].unit] / WATTS[unit], spans[name])
            for name in sorted(spans)
        },
    )


def _leaves(
    table: PortfolioTable,
    tables: Mapping[str, PortfolioTable],
    path: tuple[str, ...],
    start: int,
    until: int,
) -> Iterator[tuple[str, tuple[int, int]]]:
    if len(path) > MAX_DEPTH:
        raise InputError(f"it nests deeper than the limit of {MAX_DEPTH}")
    for entry in table.sites:
        if entry.start >= entry.until:
            raise InputError(f"for {shown(entry.id)}, from must be before until")
        span = max(start, entry.start), min(until, entry.until)
        if entry.id in path:
            raise InputError(f"it holds itself: {' > '.join((*path, entry.id))}")
        if entry.id in tables:
            yield from _leaves(tables[entry.id], tables, (*path, entry.id), *span)
        else:
            yield entry.id, span
