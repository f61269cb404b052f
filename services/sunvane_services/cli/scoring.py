"""`sunvane score` and `sunvane report`, and the ending that they share with `backtest`."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sunvane.errors import InputError
from sunvane_services.cli import options, terminal

if TYPE_CHECKING:
    from sunvane.config import Config
    from sunvane.report.page import Material

Out = Annotated[Path, typer.Option(help="The folder for the results.")]
KeepFlagged = Annotated[bool, typer.Option("--keep-flagged", help="Use flagged readings too.")]
AllHours = Annotated[bool, typer.Option("--all-hours", help="Score solar at night too.")]
First14 = Annotated[
    bool, typer.Option("--first-14-days", help="Score only days 1 to 14 of each month.")
]


def conclude(
    out: Path,
    config: "Config",
    materials: Iterable["Material"],
    caption: str,
    all_hours: bool,
    keep_flagged: bool,
    first_14_days: bool,
) -> None:
    from sunvane.processes import one_thread
    from sunvane.report.page import write_report
    from sunvane.report.pairs import Choices

    one_thread()
    choices = Choices(all_hours or config.verification.all_hours, keep_flagged, first_14_days)
    with terminal.notes.status("Scoring"):
        found = write_report(
            out, config, materials, choices, "Simulated data. " * config.simulated + caption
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
) -> None:
    """Score anyone's forecasts against the readings in the history."""
    from sunvane.intake.checks import Checker
    from sunvane.intake.files import blobs, naming, read_history
    from sunvane.intake.vendors import read_forecasts
    from sunvane.readers.content import MAX_UNPACKED_BYTES
    from sunvane.report.page import Material
    from sunvane.report.pairs import Forecasts
    from sunvane_services.backtest.timeline import records_of, runs_by_site

    settings, given = options.load(config), dict[str, dict[str, Forecasts]]()
    for blob in blobs(map(str, forecasts)):
        with naming(blob.origin):
            unnamed = Path(blob.origin).name.partition(".")[0]
            for (site, model), table in read_forecasts(
                settings, blob.data, MAX_UNPACKED_BYTES, unnamed
            ).items():
                if model in given.setdefault(site, {}):
                    raise InputError(f"{model} at {site} is in another file too; rename one")
                given[site][model] = Forecasts.of(table)
    with terminal.notes.status("Reading the history"):
        read_history(settings, checker := Checker(settings))
    if not given.keys() & checker.samples.keys():
        raise InputError(f"{config}: its history has no readings of the sites that are forecast")
    terminal.report_refusals(checker.refused, "their files")
    runs = runs_by_site(checker)
    materials = (
        Material(site, given[site.id], records_of(settings, site, checker, runs.get(site.id, [])))
        for site in settings.site
        if site.id in given
    )
    caption = f"Scores of {', '.join(path.name for path in forecasts)}"
    conclude(out, settings, materials, caption, all_hours, keep_flagged, first_14_days)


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
    keep_flagged: KeepFlagged = False,
    all_hours: AllHours = False,
    first_14_days: First14 = False,
) -> None:
    """Score the forecasts in a running system's archive, which is written day by day."""
    import pyarrow.compute as pc

    from sunvane.archive import Archive, seconds
    from sunvane.config import require_known
    from sunvane.report.page import Material
    from sunvane.report.pairs import Forecasts
    from sunvane.times import parse_time

    settings, first, last = options.load(config), parse_time(start, "UTC"), parse_time(end, "UTC")
    archive = Archive(settings.storage.locations(data)[0])

    def materials() -> Iterator[Material]:
        nothing = True
        for name in options.listed(sites) or settings.sites:
            require_known("site", name, settings.sites)
            if table := archive.read("forecasts", name):
                issue = seconds(table, "issue_time")
                table = table.filter((issue >= first) & (issue < last))
                models = {
                    m: Forecasts.of(table.filter(pc.equal(table["model"], m)))
                    for m in table["model"].unique().to_pylist()
                }
                if models:
                    nothing = False
                    yield Material(
                        settings.sites[name], models, archive.records(settings.sites[name])[name]
                    )
        if nothing:
            raise InputError(f"{archive.folder} has no forecasts of that time; is --data right?")

    conclude(
        out,
        settings,
        materials(),
        "Live forecasts, from the archive",
        all_hours,
        keep_flagged,
        first_14_days,
    )
