"""`sunvane backtest`."""

from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sunvane.core.errors import InputError
from sunvane_services.cli import options, scoring, terminal

if TYPE_CHECKING:
    from sunvane.config import Config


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
    keep_flagged: scoring.KeepFlagged = False,
    all_hours: scoring.AllHours = False,
    first_14_days: scoring.First14 = False,
    costs: scoring.CostPair = None,
    prices: scoring.Prices = None,
) -> None:
    """Replay history as the live system would have seen it, and score the forecasts."""
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    from sunvane.config import load_config
    from sunvane.core.times import HORIZON, iso, parse_duration, parse_time
    from sunvane.ingest.files import read_history
    from sunvane.ingest.validation import Validator
    from sunvane.messages import rejection
    from sunvane.messages.flags import flag_counts
    from sunvane.verification.report.material import SiteResults, day_ahead_material
    from sunvane_services.backtest.preparing import choose, prepare
    from sunvane_services.backtest.run import run_tasks
    from sunvane_services.backtest.timeline import Period

    settings = load_config(config)
    if readings:
        history = settings.history.model_copy(update={"readings": (str(_found(readings, config)),)})
        meters = {n: m.model_copy(update={"history": ()}) for n, m in settings.meter.items()}
        settings = settings.changed(history=history, meter=meters)
    every = None if issue in ("runs", "day-ahead") else parse_duration(issue)
    chosen = options.listed(sites)
    if issue == "day-ahead":
        settings = _with_market(settings)
        if outside := [
            name
            for name in chosen or ()
            if name in settings.subjects.keys() - settings.markets.keys()
        ]:
            raise InputError(f"{outside[0]} is in no market")
        chosen = chosen or list(settings.markets)
    period = Period(
        parse_time(start, "UTC"),
        parse_time(end, "UTC"),
        refit.value,
        every,
        HORIZON if issue == "day-ahead" else parse_duration(horizon),
        keep_flagged,
        issue == "day-ahead",
    )
    wanted = choose(settings, chosen, options.listed(models))
    steps = [settings.subjects[name].step for name in wanted]
    costs_of = scoring.costs_of(settings, costs, prices)
    percents = _percents(quantiles) if quantiles else settings.forecast.quantiles
    if period.start >= period.end:
        raise InputError("--from must be before --to")
    if not max(steps) <= period.horizon <= HORIZON:
        raise InputError("--horizon must be from one step to 72h")
    if every is not None and (not every or any(every % step for step in steps)):
        raise InputError("--issue must be 'runs', 'day-ahead' or a multiple of each site's step")
    if not any(stream == "readings" for stream, *_ in settings.history_files()):
        raise InputError(f"{config}: a backtest needs readings under [history], or --readings")
    out.mkdir(parents=True, exist_ok=True)

    with terminal.progress_bars() as bars:
        reading = bars.add_task("Reading history", total=None)
        validator = Validator(settings)
        read_history(settings, validator)
        terminal.report_notes(validator.notes)
        prepared = prepare(settings, validator, wanted, period, percents)
        bars.update(reading, total=1, completed=1)
        (rejected := out / "rejected.jsonl").unlink(missing_ok=True)
        if validator.refused:
            parts = (
                part
                for r in validator.refused
                for part in rejection(r.payload, r.origin, r.reason, r.site)
            )
            rejected.write_bytes(b"".join(part.encode() + b"\n" for part in parts))
            terminal.report_refusals(validator.refused, str(rejected))

        for name in wanted:
            if name not in prepared.wanted:
                terminal.note(f"{name}: no weather run arrives in the period", "yellow")
            if counts := flag_counts(prepared.records[name].ledger.latest_flags().tolist()):
                listed = ", ".join(f"{count:,} {flag}" for flag, count in counts.items())
                terminal.note(
                    f"{name}: flagged readings{'' if keep_flagged else ', faults left out'}: {listed}"
                )
        replaying = bars.add_task(
            "Forecasting", total=sum(len(task.events) for task in prepared.tasks)
        )
        run_tasks(
            prepared, out / "forecasts.parquet", lambda done: bars.update(replaying, completed=done)
        )

    def materials() -> Iterator[SiteResults]:
        for name, names in prepared.wanted.items():
            own = pq.read_table(out / "forecasts.parquet", filters=[("site", "=", name)])
            tables = {model: own.filter(pc.equal(own["model"], model)) for model in names}
            if len(own):
                build = day_ahead_material if period.day_ahead else SiteResults.of
                yield build(settings.subjects[name], tables, prepared.records[name])

    caption = f"Backtest from {iso(period.start)} to {iso(period.end)}, refits {refit.value}"
    caption += ", day-ahead" * period.day_ahead
    scoring.conclude(
        out, settings, materials(), caption, all_hours, keep_flagged, first_14_days, costs_of
    )


def _found(path: Path, config: Path) -> Path:
    """A path as given, or else beside the configuration."""
    return config.parent / path if not path.exists() and (config.parent / path).exists() else path


def _with_market(config: "Config") -> "Config":
    """Without a market, each site trades in its own zone."""
    from sunvane.config.market import Market

    if config.market:
        return config
    terminal.note("No [market] is configured, so the gate is at 12:00 in each site's zone, or UTC")
    zones: dict[str, list[str]] = {}
    for name in config.subjects:
        zones.setdefault(config.zone_of(name), []).append(name)
    return config.changed(
        market={zone: Market(timezone=zone, sites=tuple(own)) for zone, own in zones.items()}
    )


def _percents(text: str) -> tuple[int, ...]:
    parts = options.listed(text) or []
    numbers = sorted({int(part) for part in parts if part.isdecimal() and len(part) < 3})
    if numbers and len(numbers) == len(parts) and numbers[0] > 0:
        if len(numbers) > 1:
            return tuple(numbers)
        if 100 % (numbers[0] + 1) == 0:
            return tuple(range(100 // (numbers[0] + 1), 100, 100 // (numbers[0] + 1)))
    raise InputError(
        "--quantiles takes a number of even levels (3, 9, 19, 49, 99) or percents such as 10,50,90"
    )
