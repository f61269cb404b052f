"""`sunvane score` and `sunvane report`, and the ending that they share with `backtest`."""

import re
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sunvane.core.errors import InputError
from sunvane_services.cli import options, terminal

if TYPE_CHECKING:
    from sunvane.config import Config
    from sunvane.products.bids import Costs
    from sunvane.verification.report.material import SiteResults

CostPair = Annotated[
    str | None,
    typer.Option("--costs", metavar="LONG,SHORT", help="Of a MWh of imbalance, to value bids."),
]
Prices = Annotated[
    Path | None, typer.Option(help="A file of imbalance prices, in place of --costs.")
]
Out = Annotated[Path, typer.Option(help="The folder for the results.")]
KeepFlagged = Annotated[bool, typer.Option("--keep-flagged", help="Use flagged readings too.")]
AllHours = Annotated[bool, typer.Option("--all-hours", help="Score solar at night too.")]
First14 = Annotated[
    bool, typer.Option("--first-14-days", help="Score only days 1 to 14 of each month.")
]


def costs_of(config: "Config", pair: str | None, prices: Path | None) -> dict[str, "Costs"]:
    """For each site, from the options or else from its market."""
    from sunvane.products.bids import Costs
    from sunvane.products.prices import read_costs

    if pair and prices:
        raise InputError("give --costs or --prices, not both")
    if pair:
        found = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?[,:] ?(\d{1,9}(?:\.\d+)?)", pair)
        if not found or not float(found[1]) * float(found[2]):
            raise InputError("--costs takes two positive numbers, long and short, such as 10,30")
        return dict.fromkeys(config.subjects, Costs.constant(float(found[1]), float(found[2])))
    if prices:
        zones = {market.timezone for market in config.market.values()}
        return dict.fromkeys(
            config.subjects, read_costs(str(prices), zones.pop() if len(zones) == 1 else None)
        )
    read, costs = cache(read_costs), {}
    for name, market in config.markets.items():
        if market.prices:
            costs[name] = read(market.prices, market.timezone)
        elif market.cost_long and market.cost_short:
            costs[name] = Costs.constant(market.cost_long, market.cost_short)
    return costs


def conclude(
    out: Path,
    config: "Config",
    materials: Iterable["SiteResults"],
    caption: str,
    all_hours: bool,
    keep_flagged: bool,
    first_14_days: bool,
    costs: dict[str, "Costs"],
) -> None:
    from sunvane.core.processes import one_thread
    from sunvane.verification.report.page import write_report
    from sunvane.verification.report.pairs import Choices

    one_thread()
    choices = Choices(all_hours or config.verification.all_hours, keep_flagged, first_14_days)
    with terminal.notes.status("Scoring"):
        found = write_report(
            out, config, materials, choices, "Simulated data. " * config.simulated + caption, costs
        )
    scores, figures = found.tables["scores"], ("nbias", "nmae", "nrmse", "ncrps", "npinball")
    rows = [
        (
            row["site"],
            row["model"],
            f"{row['n']:,}",
            *(f"{row[name]:.2%}" if row["n"] else "" for name in figures),
        )
        for row in scores[scores["lead_hours"] == "all"].to_dict("records")
    ]
    heads = ("Points", "Bias", "MAE", "RMSE", "CRPS", "Pinball")
    terminal.results.print(
        terminal.table("Scores as shares of capacity", ("Site", "Model"), heads, rows)
    )
    if len(bids := found.tables["imbalance-cost"]):
        rows = [
            (
                row["site"],
                row["model"],
                f"{row['cost_per_mwh']:.3g}",
                f"{row['saving_over_median']:.1%}",
            )
            for row in bids.to_dict("records")
        ]
        title, labels = (
            "Imbalance cost of the optimal bid",
            ("Per MWh made", "Saving over the median"),
        )
        terminal.results.print("", terminal.table(title, ("Site", "Model"), labels, rows))
    elif costs:
        terminal.note("warning: no point that was scored has a price", "yellow")
    terminal.result(found.verdict, "bold")
    for warning in found.warnings[:12]:
        terminal.note(f"warning: {warning}", "yellow")
    terminal.note(f"The results are in {out}; open report.html")


def score(
    config: options.ConfigFile,
    forecasts: Annotated[
        list[Path], typer.Argument(metavar="FORECASTS...", help="CSV or Parquet.")
    ],
    out: Out,
    keep_flagged: KeepFlagged = False,
    all_hours: AllHours = False,
    first_14_days: First14 = False,
    costs: CostPair = None,
    prices: Prices = None,
) -> None:
    """Score anyone's forecasts against the readings in the history."""
    from sunvane.ingest.files import load_files, naming, read_history
    from sunvane.ingest.validation import Validator
    from sunvane.ingest.vendor_files import read_forecasts
    from sunvane.readers.content import MAX_UNPACKED_BYTES
    from sunvane.verification.report.material import SiteResults
    from sunvane.verification.report.pairs import Forecasts
    from sunvane_services.backtest.preparing import records_for, sites_of

    settings, given = options.load(config), dict[str, dict[str, Forecasts]]()
    for file in load_files(map(str, forecasts)):
        with naming(file.origin):
            unnamed = Path(file.origin).name.partition(".")[0]
            for (site, model), table in read_forecasts(
                settings, file.data, MAX_UNPACKED_BYTES, unnamed
            ).items():
                if model in given.setdefault(site, {}):
                    raise InputError(f"{model} at {site} is in another file too; rename one")
                given[site][model] = Forecasts.of(table)
    with terminal.notes.status("Reading the history"):
        read_history(settings, validator := Validator(settings))
    if not {site for name in given for site in sites_of(settings, name)} & validator.samples.keys():
        raise InputError(f"{config}: its history has no readings of the sites that are forecast")
    terminal.report_refusals(validator.refused, "their files")
    records = records_for(settings, list(given), validator)
    materials = (
        SiteResults(site, given[name], records[name])
        for name, site in settings.subjects.items()
        if name in given
    )
    caption = f"Scores of {', '.join(path.name for path in forecasts)}"
    conclude(
        out,
        settings,
        materials,
        caption,
        all_hours,
        keep_flagged,
        first_14_days,
        costs_of(settings, costs, prices),
    )


def report(
    config: options.ConfigFile,
    out: Out,
    data: options.Data = options.DATA,
    start: Annotated[
        str, typer.Option("--from", metavar="DATE", help="The first issue time.")
    ] = "1971-01-01",
    end: Annotated[
        str, typer.Option("--to", metavar="DATE", help="Issued before this.")
    ] = "2199-01-01",
    sites: Annotated[str | None, typer.Option(metavar="A,B", help="Default: all.")] = None,
    day_ahead: Annotated[
        bool, typer.Option("--day-ahead", help="Score the market days and their overrides.")
    ] = False,
    keep_flagged: KeepFlagged = False,
    all_hours: AllHours = False,
    first_14_days: First14 = False,
    costs: CostPair = None,
    prices: Prices = None,
) -> None:
    """Score the forecasts in a running system's archive, which is written day by day."""
    from sunvane.core.errors import require_known
    from sunvane.core.times import parse_time
    from sunvane.storage.archive import Archive
    from sunvane.verification.report.material import SiteResults, archived_material

    settings, first, last = options.load(config), parse_time(start, "UTC"), parse_time(end, "UTC")
    archive = Archive(settings.storage.locations(data)[0])

    def materials() -> Iterator[SiteResults]:
        nothing = True
        for name in options.listed(sites) or settings.subjects:
            require_known("site", name, settings.subjects)
            site = settings.subjects[name]
            table = archive.read("day-ahead" if day_ahead else "forecasts", name)
            if table and (
                found := archived_material(
                    site, table, archive.records(site)[name], first, last, day_ahead
                )
            ):
                nothing = False
                yield found
        if nothing:
            raise InputError(f"{archive.folder} has no forecasts of that time; is --data right?")

    caption, priced = "Live forecasts, from the archive", costs_of(settings, costs, prices)
    conclude(out, settings, materials(), caption, all_hours, keep_flagged, first_14_days, priced)
