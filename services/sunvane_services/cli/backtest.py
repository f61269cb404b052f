"""`sunvane backtest`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sunvane.core.errors import InputError
from sunvane_services.cli import options, scoring, terminal

if TYPE_CHECKING:
    from sunvane.ingest.validation import Refusal


class RefitName(StrEnum):
    daily = "daily"
    weekly = "weekly"
    monthly = "monthly"
    quarterly = "quarterly"
    never = "never"


def backtest(
    config: options.ConfigFile,
    start: Annotated[
        str, typer.Option("--from", metavar="DATE", help="The first issue time, in UTC.")
    ],
    end: Annotated[
        str, typer.Option("--to", metavar="DATE", help="Forecasts are issued before this.")
    ],
    out: Annotated[Path, typer.Option(help="The folder for forecasts, scores and the report.")],
    models: Annotated[
        str | None, typer.Option(metavar="A,B", help="Default: each site's own.")
    ] = None,
    sites: Annotated[str | None, typer.Option(metavar="A,B", help="Default: all.")] = None,
    readings: Annotated[
        Path | None, typer.Option(help="Use these readings instead of the configured ones.")
    ] = None,
    refit: Annotated[
        RefitName, typer.Option(help="When to fit again after --from.")
    ] = RefitName.monthly,
    quantiles: Annotated[
        str | None,
        typer.Option(metavar="N|A,B", help="A number of even levels, such as 99, or percents."),
    ] = None,
    horizon: Annotated[str, typer.Option(help="The longest lead.")] = "72h",
    issue: Annotated[
        str, typer.Option(help="'runs', 'day-ahead', or an interval such as 1h.")
    ] = "runs",
    intraday: Annotated[
        bool,
        typer.Option("--intraday", help="After each bid, close the position at price_intraday."),
    ] = False,
    keep_flagged: scoring.KeepFlagged = False,
    all_hours: scoring.AllHours = False,
    first_14_days: scoring.First14 = False,
    costs: scoring.CostPair = None,
    prices: scoring.Prices = None,
    dask: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="Run on this Dask scheduler's workers: tcp://HOST:8786."
        ),
    ] = None,
) -> None:
    """Replay history as the live system would have seen it, and score the forecasts."""
    from sunvane.backtesting import Backtest
    from sunvane.backtesting.scoring import market_prices
    from sunvane.core.spreadsheets import write_csv
    from sunvane.core.times import parse_time
    from sunvane.ingest.files import load_files, read_history
    from sunvane.ingest.validation import Validator
    from sunvane.ingest.vendors import read_past_forecasts
    from sunvane.messages.flags import flag_counts

    settings = options.load(config)
    if readings:
        beside = config.parent / readings
        path = beside if beside.exists() and not readings.exists() else readings
        history = settings.history.model_copy(update={"readings": (str(path),)})
        meters = {n: m.model_copy(update={"history": ()}) for n, m in settings.meter.items()}
        settings = settings.changed(history=history, meter=meters)
    numbers = [
        int(n) if n.isdecimal() and len(n) < 3 else 0 for n in options.listed(quantiles) or ()
    ]
    replay = Backtest(
        settings,
        parse_time(start, "UTC"),
        parse_time(end, "UTC"),
        models=options.listed(models),
        sites=options.listed(sites),
        refit=refit.value,
        quantiles=(numbers[0] if len(numbers) == 1 else numbers) if quantiles else None,
        horizon=horizon,
        issue=issue,
        keep_flagged=keep_flagged,
        intraday=intraday,
        dask=dask,
    )
    priced = scoring.costs_of(replay.config, costs, prices)
    books = market_prices(replay.config, None) if costs and replay.period.product else priced
    if not any(kind == "readings" for kind, *_ in settings.history_files()):
        raise InputError(f"{config}: a backtest needs readings under [history], or --readings")
    out.mkdir(parents=True, exist_ok=True)

    with terminal.progress_bars() as bars:
        reading = bars.add_task("Reading history", total=None)
        read_history(settings, validator := Validator(settings))
        terminal.report_notes(validator.notes)
        vendor_files = load_files(settings.history.forecasts if replay.needs_vendors(books) else ())
        replay.load(validator, read_past_forecasts(settings, vendor_files), books)
        bars.update(reading, total=1, completed=1)
        _keep_refusals(validator.refused, out / "rejected.jsonl")
        for name, data in replay.data.items():
            if counts := flag_counts(data.readings.latest_flags().tolist()):
                listed = ", ".join(f"{count:,} {flag}" for flag, count in counts.items())
                left_out = "" if keep_flagged else ", faults left out"
                terminal.note(f"{name}: flagged readings{left_out}: {listed}")
        bar, forecasts = bars.add_task("Forecasting", total=1), out / "forecasts.parquet"
        replay.run(forecasts, lambda share: bars.update(bar, completed=share))
    (out / "bids.csv").unlink(missing_ok=True)  # it may be left from an earlier backtest
    if issue == "day-ahead":
        write_csv(replay.bids(forecasts), out / "bids.csv")
    for note in replay.notes:
        terminal.note(note, "yellow")
    choices = all_hours, keep_flagged, first_14_days
    results = replay.results(forecasts)
    scoring.conclude(out, replay.config, results, replay.caption, choices, priced, replay.money())


def _keep_refusals(refused: list["Refusal"], path: Path) -> None:
    from sunvane.messages import rejection

    path.unlink(missing_ok=True)
    if refused:
        parts = (part for r in refused for part in rejection(r.payload, r.origin, r.reason, r.site))
        path.write_bytes(b"".join(part.encode() + b"\n" for part in parts))
        terminal.report_refusals(refused, str(path))
