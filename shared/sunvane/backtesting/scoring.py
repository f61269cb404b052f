"""From forecasts and history to a report: what the commands and the Python API share."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path

from sunvane.backtesting.backtest import site_data
from sunvane.config import Config
from sunvane.config.market import Market
from sunvane.core.errors import InputError
from sunvane.core.times import iso
from sunvane.ingest.files import InputFile, naming
from sunvane.ingest.prices import read_prices
from sunvane.ingest.validation import Validator
from sunvane.ingest.vendor_files import read_forecasts
from sunvane.messages.context import LocalContext
from sunvane.messages.state import State
from sunvane.products.bids import Costs
from sunvane.products.price_book import PriceBook
from sunvane.readers.content import MAX_UNPACKED_BYTES
from sunvane.verification.report import Forecasts, Report, ScoringOptions, SiteResults, build_report
from sunvane.verification.report.money import SiteMoney, money_headline, money_tables


def _price_book(name: str, market: Market, pattern: str) -> State:
    book = LocalContext(name)
    for price, reason in PriceBook(market, book).add(read_prices(name, market, pattern)):
        raise InputError(f"{pattern}: the price for {iso(price.interval_end)}: {reason}")
    return book


def market_prices(config: Config, prices: Path | str | None) -> dict[str, Costs]:
    """For each site that has prices: those of the given file, or else of its market."""
    read = cache(lambda name, pattern: _price_book(name, markets[name], pattern))
    zones = {market.timezone for market in config.market.values()}
    # For sites in no market. Without a zone, the file's times must give their own.
    zone = zones.pop() if len(zones) == 1 else None
    stand_in = Market(timezone="UTC").model_copy(update={"timezone": zone})
    markets = {"": stand_in, **config.market}
    names = {id(market): name for name, market in config.market.items()}
    by_site = {}
    for site in config.subjects if prices else config.markets:
        name = names.get(id(config.markets.get(site)), "")
        if pattern := str(prices) if prices else markets[name].prices:
            by_site[site] = Costs(markets[name], read(name, pattern))
    return by_site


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
    constant = {site: Costs(market) for site, market in config.markets.items() if market.cost_long}
    return constant | market_prices(config, prices)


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
    money: Mapping[str, SiteMoney] | None = None,
) -> Report:
    options = ScoringOptions(
        all_hours or config.verification.all_hours, keep_flagged, first_14_days
    )
    money = money or {}
    # Beside the real sums, the cost of bidding the best quantile only misleads where that is not done.
    costs = {
        site: given
        for site, given in costs.items()
        if site not in money
        or (given.market.bidding, given.market.settlement) == ("quantile", "dual")
    }
    report = build_report(config, results, options, costs)
    findings = [*filter(None, [money_headline(config, money)]), *report.findings]
    return replace(report, tables=report.tables | money_tables(config, money), findings=findings)
