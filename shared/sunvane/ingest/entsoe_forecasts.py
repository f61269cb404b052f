"""ENTSO-E's forecasts of generation (A69, A71), as a vendor's forecasts of the sites that they name."""

from collections import defaultdict
from collections.abc import Iterator
from statistics import fmean

from sunvane.config import Config
from sunvane.core.errors import InputError, shown
from sunvane.core.site import WATTS, Site
from sunvane.core.times import MINUTE, ceil_to, iso
from sunvane.readers.entsoe import Series, quantities_of
from sunvane.readers.market_documents import (
    MAX_INTERVALS,
    kind_of,
    parse_document,
    time_of,
    value_of,
)
from sunvane.readers.table import Row

_KINDS = {"B16": "solar", "B18": "wind", "B19": "wind"}  # by psrType
_CELL = 5 * MINUTE  # divides the step of every site and document


def _site_of(config: Config, series: Series) -> Site | None:
    """By the most exact of its names that a site has as its id or alias."""
    if series.direction != "generation":
        return None
    for name in (series.resource_code, f"{series.zone_code}/{series.psr_type}", series.psr_type):
        if name in config.ids:
            return config.sites[config.ids[name]]
    only = config.site[0].id if len(config.site) == 1 else ""
    site = config.sites.get(config.ids.get(series.zone_code, only))
    return site if site and site.kind == _KINDS.get(series.psr_type) else None


def forecast_rows(config: Config, data: bytes) -> list[Row]:
    """On each site's step, issued when the document was made. A site's series are added up."""
    document = parse_document(data)
    if kind_of(data) != "forecasts":
        raise InputError("this ENTSO-E document holds no forecast of generation (A69 or A71)")
    issue, names = time_of(document, "createdDateTime"), set()
    watts: defaultdict[str, dict[Series, dict[int, float]]] = defaultdict(dict)
    for series, block in quantities_of(document, MAX_INTERVALS):
        names.add(f"{series.zone_code}/{series.psr_type}")
        if (site := _site_of(config, series)) is None:
            continue
        if series.unit not in WATTS or block.step % _CELL or block.step > 12 * _CELL:
            raise InputError("a forecast must be of power, on steps of 5 to 60 minutes")
        cells = watts[site.id].setdefault(series, {})
        if (power := value_of(block, "quantity")) is not None:
            for start in range(block.start, block.end, _CELL):
                if (
                    cells.setdefault(start, power * WATTS[series.unit])
                    != power * WATTS[series.unit]
                ):
                    raise InputError(f"two series give different values for {iso(block.end)}")
    if not watts:
        raise InputError(
            f"none of its series is for a site; give one an alias from {shown(sorted(names), 200)}"
        )
    rows = [
        {"site": name, "issue_time": iso(issue), "valid_time": iso(end), "mean": mean}
        for name, own in watts.items()
        for end, mean in _on_steps(config.sites[name], list(own.values()))
        if end > issue
    ]
    if not rows:
        raise InputError(f"it was made at {iso(issue)}, when all of its steps had ended")
    return rows


def _on_steps(site: Site, series: list[dict[int, float]]) -> Iterator[tuple[int, float]]:
    """The sum of the series, for the steps that all of them cover."""
    for end in sorted({ceil_to(start + 1, site.step) for start in series[0]}):
        starts = range(end - site.step, end, _CELL)
        if all(start in cells for cells in series for start in starts):
            total = sum(fmean(cells[start] for start in starts) for cells in series)
            yield end, total / WATTS[site.unit]
