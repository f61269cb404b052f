"""What the routes that list a whole fleet share: its snapshot, searching, sorting and paging."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

from fastapi import Depends, Query

from sunvane_services.gateway.common import Caller, System, requested_sites
from sunvane_services.gateway.snapshot import Listing

T = TypeVar("T")


def _listing(
    system: System, caller: Caller, site: Annotated[list[str] | None, Query(max_length=1000)] = None
) -> Listing:
    if site:
        only = requested_sites(system, caller, site)
        return Listing(system.config, system.overview(), system.rows, caller, only)
    return system.snapshots.listing(system.config, system.rows, system.overview, caller)


Listed = Annotated[Listing, Depends(_listing)]
Search = Annotated[
    str, Query(max_length=200, description="Words in a site's id, name, aliases or reasons")
]


@dataclass(frozen=True)
class _Paging:
    after: int
    limit: int

    def cut(self, items: Sequence[T]) -> tuple[Sequence[T], dict[str, Any]]:
        """A page's items, and its other fields."""
        end = self.after + self.limit
        fields = {"matches": len(items), "next": str(end) if end < len(items) else None}
        return items[self.after : end], fields


async def _paging(
    after: Annotated[int, Query(ge=0, description="How many items to pass over")] = 0,
    limit: Annotated[int, Query(ge=1, le=5000)] = 100,
) -> _Paging:
    return _Paging(after, limit)


Paging = Annotated[_Paging, Depends(_paging)]


def ordered(items: Sequence[T], orders: Mapping[str, Callable[[T], Any]], sort: str) -> list[T]:
    """By the order that `sort` names, reversed by a minus sign. Items without a value come last."""
    key = orders[sort.removeprefix("-")]
    keyed = [(key(item), item) for item in items]
    known = [pair for pair in keyed if pair[0] is not None]
    known.sort(key=lambda pair: pair[0], reverse=sort.startswith("-"))
    return [item for _, item in known] + [item for value, item in keyed if value is None]
