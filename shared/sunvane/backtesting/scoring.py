"""From forecasts and history to a report: what the commands and the Python API share."""

from collections.abc import Iterable
from functools import cache
from pathlib import Path

from sunvane.backtesting.backtest import site_data
from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.ingest.files import InputFile, naming
from sunvane.ingest.validation import Validator
from sunvane.ingest.vendor_files import read_forecasts
from sunvane.products.bids import Costs
from sunvane.products.prices import read_costs
from sunvane.readers.content import MAX_UNPACKED_BYTES
from sunvane.verification.report import Forecasts, Report, ScoringOptions, SiteResults, build_report


def imbalance_costs(
    config: Config, costs: tuple[float, float] | None, prices: Path | str | None
) -> dict[str, Costs]:
    """For each site: the given costs (long, short) or price file, or else those of its market."""
    if costs and prices:
        raise InputError("give --costs or --prices, not both")
    if costs:
        if min(costs) <= 0:
            raise InputError("--costs takes two positive numbers, long and short, such as 10,30")
        return dict.fromkeys(config.subjects, Costs.constant(*costs))
    if prices:
        zones = {market.timezone for market in config.market.values()}
        zone = zones.pop() if len(zones) == 1 else None
        return dict.fromkeys(config.subjects, read_costs(str(prices), zone))
    read, by_site = cache(read_costs), {}
    for name, market in config.markets.items():
        if market.prices:
            by_site[name] = read(market.prices, market.timezone)
        elif market.cost_long and market.cost_short:
            by_site[name] = Costs.constant(market.cost_long, market.cost_short)
    return by_site


def read_forecast_files(
    config: Config, files: Iterable[InputFile]
) -> dict[str, dict[str, Forecasts]]:
    """By site and model. Rows that name no model are called after their file."""
    given: dict[str, dict[str, Forecasts]] = {}
    for file in files:
        with naming(file.origin):
            unnamed = Path(file.origin).name.partition(".")[0]
            tables = read_forecasts(config, file.data, MAX_UNPACKED_BYTES, unnamed)
            for (site, model), table in tables.items():
                if model in given.setdefault(site, {}):
                    raise InputError(f"{model} at {site} is in another file too; rename one")
                given[site][model] = Forecasts.of(table)
    return given


def paired(
    forecasts: dict[str, dict[str, Forecasts]], validator: Validator, history: str
) -> list[SiteResults]:
    """The forecasts beside the validator's readings. `history` names those in an error."""
    subjects = validator.config.subjects
    data = site_data(validator, [name for name in subjects if name in forecasts])
    if not any(len(part.readings.time) for part in data.values()):
        raise InputError(f"{history} has no readings of the sites that are forecast")
    return [SiteResults(subjects[name], forecasts[name], data[name]) for name in data]


def scored(
    config: Config,
    results: Iterable[SiteResults],
    costs: dict[str, Costs],
    all_hours: bool,
    keep_flagged: bool,
    first_14_days: bool,
) -> Report:
    options = ScoringOptions(
        all_hours or config.verification.all_hours, keep_flagged, first_14_days
    )
    return build_report(config, results, options, costs)
