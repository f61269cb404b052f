"""What lies ahead of a site, kept in its status row so that a list of the fleet reads no forecast."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sunvane.core.site import Site
from sunvane.messages import Fallback, Forecast, Tick

_MAX_SPANS = 24  # of each kind; later ones are joined, so that the row stays small
_MAX_WARNINGS = 40


class Span(NamedTuple):
    """A period in which one announced limit holds."""

    kind: str  # "outage" or "set-point"
    start: int
    end: int
    power: float  # what is in service, or the set point


def _spans(kind: str, entries: list[tuple[float, int, int]]) -> Iterator[Span]:
    """The lowest of overlapping entries at each time."""
    edges = np.unique([time for _, *times in entries for time in times])
    lowest = np.full(max(len(edges) - 1, 0), np.inf)
    for power, start, end in sorted(entries, reverse=True):
        lowest[slice(*edges.searchsorted([start, end]))] = power
    changes = [i for i in range(len(lowest)) if not i or lowest[i] != lowest[i - 1]]
    for first, after in zip(changes, [*changes[1:], len(lowest)], strict=False):
        if np.isfinite(lowest[first]):
            yield Span(kind, int(edges[first]), int(edges[after]), float(lowest[first]))


def limits_of(site: Site, tick: Tick) -> list[tuple[Any, ...]]:
    """The outages and set points that the tick's forecast allows for, and that have not ended."""
    kept: list[Span] = []
    for kind, field, whole in (
        ("outage", "available_capacity", site.capacity),
        ("set-point", "set_point", site.max_power or site.capacity),
    ):
        entries = [
            (power, limit.start, limit.end)
            for limit in tick.limits
            if (power := getattr(limit, field)) is not None and power < whole
        ]
        spans = [span for span in _spans(kind, entries) if span.end > tick.available_at]
        kept += spans[:_MAX_SPANS]
        if rest := spans[_MAX_SPANS:]:
            kept.append(Span(kind, rest[0].start, rest[-1].end, min(span.power for span in rest)))
    return [tuple(span) for span in kept]


def limits_after(status: dict[str, Any], now: int) -> list[Span]:
    return [span for span in map(Span._make, status.get("limits", ())) if span.end > now]


def available_power(site: Site, status: dict[str, Any], now: int) -> float:
    """The capacity, less outages and set points: those in force, and one that an alert reports."""
    limits = [span.power for span in limits_after(status, now) if span.start <= now]
    if status.get("restriction") and "unannounced-outage/plant" in status.get("raised", {}):
        share, cap = status["restriction"]
        limits.append(share * site.capacity if cap is None else cap)
    return min([site.capacity, *limits])


def forecast_fields(forecast: Forecast) -> dict[str, Any]:
    """What the status row keeps of an official forecast's restriction, warnings, weather and fallbacks."""
    labels = Counter(why for why in forecast.fallback if why not in (None, Fallback.FLEET_MODEL))
    held = forecast.restriction
    return {
        "restriction": held and (held.share, held.cap),
        "warnings": [
            (w.name, w.start, w.end, w.probability, w.size, w.validated)
            for w in forecast.warnings[:_MAX_WARNINGS]
        ],
        "weather_source": forecast.weather_source,
        "main_fallback": labels.most_common(1)[0][0] if labels else None,
    }
