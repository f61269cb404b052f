"""A portfolio's warnings: its members' put together, and the ramps of its own forecast."""

from collections.abc import Mapping

from sunvane.config import Config
from sunvane.messages import Forecast, WeatherWarning
from sunvane.models.base import RunModel
from sunvane.products.warnings.ramps import ramps

_LEAST_SIZE = 0.02  # of the portfolio; a smaller loss is the member's own affair


def _joined(together: list[WeatherWarning]) -> WeatherWarning:
    """One weather system is taken to cause them all, so the likeliest sets the probability."""
    probability = max(own.probability for own in together)
    expected = sum(own.probability * own.size for own in together)
    changes = {"end": max(own.end for own in together), "probability": probability}
    size = round(max(expected / probability, -1), 3)
    return together[0].model_copy(update={**changes, "size": size})


def with_warnings(config: Config, total: Forecast, parts: Mapping[str, Forecast]) -> Forecast:
    portfolio = config.portfolios[total.site]
    shared = [
        own.model_copy(update={"size": own.size * member.capacity / portfolio.site.capacity})
        for name, member in portfolio.members.items()
        for own in (parts[name].warnings if name in parts else ())
        if own.name != "ramp" and member.belongs_within(max(own.start, total.issue_time), own.end)
        if own.end > total.issue_time
    ]
    groups: list[list[WeatherWarning]] = []
    end = 0
    for own in sorted(shared, key=lambda own: (own.name, own.start)):
        if not groups or own.name != groups[-1][0].name or own.start > end:
            groups.append([])
            end = 0
        groups[-1].append(own)
        end = max(end, own.end)
    found = [own for own in map(_joined, groups) if -own.size >= _LEAST_SIZE]
    if all(
        issubclass(config.model_classes.get(own.model, RunModel), RunModel)
        for own in parts.values()
    ):
        found += ramps(portfolio.site, total)
    return total.model_copy(update={"warnings": sorted(found, key=lambda own: own.start)})
