"""The alert on a position that has passed its market's limit."""

from collections.abc import Iterable

from sunvane.config.market import Market
from sunvane.core.site import WATTS, Site
from sunvane.core.times import iso
from sunvane.messages import Position
from sunvane.messages.context import Context
from sunvane.messages.state import State

_NAME = "position-limit"
_CLEARS_AT = 0.9  # of the limit, so that a position near it does not raise an alert each time
_REPEATS_AT = 1.5  # times the size that was last announced


def check_limit(
    market: Market, site: Site, positions: Iterable[Position], now: int, context: Context
) -> None:
    """One alert for long and one for short, over the steps that are past their gate and yet to end."""
    to_megawatts, limit = WATTS[site.unit] / WATTS["MW"], market.position_limit_of(site)
    steps = [
        (end - day.step_seconds, end, power * to_megawatts, closes_at)
        for day in positions
        if day.stage != "preview"
        for end, power, closes_at in zip(day.valid_time, day.position, day.closes_at, strict=True)
        if end > now and power is not None
    ]
    largest = {}
    for side, sign in (("long", 1), ("short", -1)):
        largest[side] = size = max([0, *(sign * step[2] for step in steps)])
        raised = context.raised(_NAME, side)
        if limit is None or size <= limit * (_CLEARS_AT if raised else 1):
            context.alert(_NAME, side, now, None)
        elif beyond := [step for step in steps if sign * step[2] > limit]:
            tradable = sum((closes_at or 0) > now for *_, closes_at in beyond)
            start, end = beyond[0][0], beyond[-1][1]
            share = size / to_megawatts / site.capacity
            detail = (
                f"The position is up to {size:.4g} MW {side}, over the limit of {limit:g} MW. "
                f"Steps over it, from {iso(start)} to {iso(end)}: {len(beyond)}, "
                f"of which {tradable} can still be traded"
            )
            grown = raised is not None and share > _REPEATS_AT * abs(raised.size or 0)
            facts = {"start": start, "end": end, "size": round(sign * share, 4)}
            context.alert(_NAME, side, now, detail, None, again=grown, **facts)
    context.put_json("largest-position", largest)


def largest_positions(state: State) -> dict[str, float]:
    """In MW, long and short, as of the last check."""
    return dict(state.get_json("largest-position", {}))
