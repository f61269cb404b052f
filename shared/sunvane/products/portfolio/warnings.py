"""A portfolio's warnings: its members' put together, and the ramps of its own forecast."""

from collections.abc import Mapping

from sunvane.config import Config
from sunvane.messages import Forecast, WeatherWarning
from sunvane.models.base import RunModel
from sunvane.products.warnings.ramps import ramps

_LEAST_SIZE = 0.02  # of the portfolio; a smaller loss is reported for the member alone


def _joined(together: list[WeatherWarning]) -> WeatherWarning:
    """One weather system is taken to cause them all, so the likeliest sets the probability."""
    probability = max(warning.probability for warning in together)
    expected = sum(warning.probability * warning.size for warning in together)
    changes = {"end": max(warning.end for warning in together), "probability": probability}
    size = round(max(expected / probability, -1), 3)
    return together[0].model_copy(update={**changes, "size": size})


def with_warnings(config: Config, total: Forecast, parts: Mapping[str, Forecast]) -> Forecast:
    portfolio = config.portfolios[total.site]
    shared = [
        warning.model_copy(
            update={"size": warning.size * member.capacity / portfolio.site.capacity}
        )
        for name, member in portfolio.members.items()
        for warning in (parts[name].warnings if name in parts else ())
        if warning.name != "ramp"
        and member.belongs_within(max(warning.start, total.issue_time), warning.end)
        if warning.end > total.issue_time
    ]
    groups: list[list[WeatherWarning]] = []
    end = 0
    for warning in sorted(shared, key=lambda warning: (warning.name, warning.start)):
        if not groups or warning.name != groups[-1][0].name or warning.start > end:
            groups.append([])
            end = 0
        groups[-1].append(warning)
        end = max(end, warning.end)
    warnings = [warning for warning in map(_joined, groups) if -warning.size >= _LEAST_SIZE]
    if all(
        issubclass(config.model_classes.get(part.model, RunModel), RunModel)
        for part in parts.values()
    ):
        warnings += ramps(portfolio.site, total)
    return total.model_copy(
        update={"warnings": sorted(warnings, key=lambda warning: warning.start)}
    )
