"""`sunvane score` and `sunvane report`, and the ending that they share with `backtest`."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sunvane.core.errors import InputError
from sunvane_services.cli import options, terminal
from sunvane_services.cli.money import print_money

if TYPE_CHECKING:
    from sunvane.config import Config
    from sunvane.products.bids import Costs
    from sunvane.verification.report import SiteResults
    from sunvane.verification.report.money import SiteMoney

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
    from sunvane.backtesting.scoring import imbalance_costs

    match = pair and re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?[,:] ?(\d{1,9}(?:\.\d+)?)", pair)
    costs = (float(match[1]), float(match[2])) if match else (0, 0)
    return imbalance_costs(config, costs if pair else None, prices)


def conclude(
    out: Path,
    config: "Config",
    results: Iterable["SiteResults"],
    caption: str,
    choices: tuple[bool, bool, bool],
    costs: dict[str, "Costs"],
    money: dict[str, "SiteMoney"] | None = None,
) -> None:
    """Write the report and print its summary. `choices` are the three options on which points count."""
    from sunvane.backtesting.scoring import scored
    from sunvane.core.processes import one_thread
    from sunvane.verification.report.figures import figure, percent
    from sunvane.verification.report.html import SHOWN_WARNINGS

    one_thread()
    with terminal.notes.status("Scoring"):
        outcome = scored(config, results, costs, *choices, money)
        outcome.write(out, "Simulated data. " * config.simulated + caption)
    scores, figures = outcome.tables["scores"], ("nbias", "nmae", "nrmse", "ncrps", "npinball")
    unranked = {(row.site, row.model) for row in outcome.tables["not-ranked"].itertuples()}
    rows = [
        (
            row["site"],
            row["model"] + "*" * ((row["site"], row["model"]) in unranked),
            f"{row['n']:,}",
            *(percent(row[name]) for name in figures),
        )
        for row in scores[scores["lead_hours"] == "all"].to_dict("records")
    ]
    title = "Scores as shares of capacity" + " (* on its own points, and not ranked)" * bool(
        unranked
    )
    heads = ("Points", "Bias", "MAE", "RMSE", "CRPS", "Pinball")
    terminal.results.print(terminal.table(title, ("Site", "Model"), heads, rows))
    if len(bids := outcome.tables["imbalance-cost"]):
        rows = [
            (
                row["site"],
                row["model"],
                figure(row["cost_per_mwh"]),
                percent(row["saving_over_median"], 1),
            )
            for row in bids.to_dict("records")
        ]
        title, labels = (
            "Imbalance cost of the optimal bid",
            ("Per MWh made", "Saving over the median"),
        )
        terminal.results.print("", terminal.table(title, ("Site", "Model"), labels, rows))
    elif costs and not money:
        terminal.note("warning: no point that was scored has a price", "yellow")
    print_money(outcome.tables["money"])
    for number, finding in enumerate(outcome.findings):
        terminal.result(finding, "" if number else "bold")
    for warning in outcome.warnings[:SHOWN_WARNINGS]:
        terminal.note(f"warning: {warning}", "yellow")
    if more := len(outcome.warnings[SHOWN_WARNINGS:]):
        terminal.note(f"{more:,} more warnings are in tables/warnings.csv", "yellow")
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
    from sunvane.backtesting.scoring import paired, read_forecast_files
    from sunvane.ingest.files import load_files, read_history
    from sunvane.ingest.validation import Validator

    settings = options.load(config)
    given = read_forecast_files(settings, load_files(map(str, forecasts)))
    with terminal.notes.status("Reading the history"):
        read_history(settings, validator := Validator(settings))
        results = paired(given, validator, f"{config}: its history")
    terminal.report_notes(validator.notes)
    terminal.report_refusals(validator.refused, "their files")
    caption = f"Scores of {', '.join(path.name for path in forecasts)}"
    choices = all_hours, keep_flagged, first_14_days
    conclude(out, settings, results, caption, choices, costs_of(settings, costs, prices))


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
    from sunvane.products.day_ahead import DayAheadProduct
    from sunvane.storage.archive import Archive
    from sunvane.verification.report import SiteResults, archived_results
    from sunvane.verification.report.money import archived_money

    settings, first, last = options.load(config), parse_time(start, "UTC"), parse_time(end, "UTC")
    archive = Archive(settings.storage.locations(data)[0])

    product = DayAheadProduct() if day_ahead else None

    def results() -> Iterator[SiteResults]:
        nothing = True
        for name in options.listed(sites) or settings.subjects:
            require_known("site", name, settings.subjects)
            site = settings.subjects[name]
            table = archive.read(product.name if product else "forecasts", name)
            if table and (
                pairs := archived_results(
                    site, table, archive.records(site)[name], first, last, product
                )
            ):
                nothing = False
                yield pairs
        if nothing:
            raise InputError(f"{archive.folder} has no forecasts of that time; is --data right?")

    caption, priced = "Live forecasts, from the archive", costs_of(settings, costs, prices)
    money = {
        name: archived_money(settings.markets[name], table, first, last)
        for name in options.listed(sites) or settings.markets
        if name in settings.markets and (table := archive.read("settlement", name))
    }
    # A market that is sent no prices has no money to report.
    money = {name: each for name, each in money.items() if each.has_revenue}
    choices = all_hours, keep_flagged, first_14_days
    conclude(out, settings, results(), caption, choices, priced, money)
