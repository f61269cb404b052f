"""`sunvane backtest`."""

from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sunvane.errors import InputError
from sunvane_services.cli import options, scoring, terminal

if TYPE_CHECKING:
    from sunvane.config import Config
    from sunvane.site import Site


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
    issue: Annotated[str, typer.Option(help="'runs', or an interval such as 1h.")] = "runs",
    keep_flagged: scoring.KeepFlagged = False,
    all_hours: scoring.AllHours = False,
    first_14_days: scoring.First14 = False,
) -> None:
    """Replay history as the live system would have seen it, and score the forecasts."""
    import pyarrow.parquet as pq

    from sunvane.config import load_config
    from sunvane.intake.checks import Checker
    from sunvane.intake.files import read_history
    from sunvane.messages import rejection
    from sunvane.quality.flags import flag_counts
    from sunvane.report.page import Material
    from sunvane.report.pairs import Forecasts
    from sunvane.times import HORIZON, iso, parse_duration, parse_time
    from sunvane_services.backtest.replay import Task
    from sunvane_services.backtest.run import run_tasks
    from sunvane_services.backtest.timeline import Period, plan, records_of, runs_by_site

    settings = load_config(config)
    if readings:
        history = settings.history.model_copy(update={"readings": (str(_found(readings, config)),)})
        meters = {n: m.model_copy(update={"history": ()}) for n, m in settings.meter.items()}
        settings = settings.model_copy(update={"history": history, "meter": meters})
    every = None if issue == "runs" else parse_duration(issue)
    period = Period(
        parse_time(start, "UTC"),
        parse_time(end, "UTC"),
        refit.value,
        every,
        parse_duration(horizon),
        keep_flagged,
    )
    wanted = _wanted(settings, options.listed(sites), options.listed(models))
    percents = _percents(quantiles) if quantiles else settings.forecast.quantiles
    if period.start >= period.end:
        raise InputError("--from must be before --to")
    if not max(site.step for site in wanted) <= period.horizon <= HORIZON:
        raise InputError("--horizon must be from one step to 72h")
    if every is not None and (not every or any(every % site.step for site in wanted)):
        raise InputError("--issue must be 'runs' or a multiple of each site's step")
    if not any(stream == "readings" for stream, *_ in settings.history_files()):
        raise InputError(f"{config}: a backtest needs readings under [history], or --readings")
    out.mkdir(parents=True, exist_ok=True)

    with terminal.progress_bars() as bars:
        reading = bars.add_task("Reading history", total=None)
        checker = Checker(settings)
        read_history(settings, checker)
        terminal.report_notes(checker.notes)
        runs = runs_by_site(checker)
        needed = dict.fromkeys(name for site in wanted for name in (site.id, *site.neighbours))
        records = {
            name: records_of(settings, settings.sites[name], checker, runs.get(name, []))
            for name in needed
        }
        bars.update(reading, total=1, completed=1)
        (rejected := out / "rejected.jsonl").unlink(missing_ok=True)
        if checker.refused:
            parts = (
                part
                for r in checker.refused
                for part in rejection(r.payload, r.origin, r.reason, r.site)
            )
            rejected.write_bytes(b"".join(part.encode() + b"\n" for part in parts))
            terminal.report_refusals(checker.refused, str(rejected))

        for site in wanted:
            if counts := flag_counts(records[site.id].ledger.latest_flags().tolist()):
                listed = ", ".join(f"{count:,} {name}" for name, count in counts.items())
                terminal.note(
                    f"{site.id}: flagged readings{'' if keep_flagged else ', left out'}: {listed}"
                )

        tasks = []
        for site, names in wanted.items():
            events = plan(settings, site, runs, period, checker.limits)
            if not events:
                terminal.note(f"{site.id}: no weather run arrives in the period", "yellow")
            for model in map(settings.build, names if events else ()):
                seen = {
                    name: records[name]
                    for name in (site.id, *(site.neighbours if model.uses_neighbours else ()))
                }
                tasks.append(
                    Task(
                        site,
                        settings.sources_of(site),
                        model,
                        seen,
                        events,
                        percents,
                        period,
                        settings.upgrades,
                    )
                )
        if not tasks:
            times = [run.available_at for found in records.values() for run in found.runs]
            span = (
                f"runs arrive from {iso(min(times))} to {iso(max(times))}"
                if times
                else "the history has no runs; try --issue 1h"
            )
            raise InputError(
                f"no forecast is issued from {iso(period.start)} to {iso(period.end)}: {span}"
            )
        replaying = bars.add_task("Forecasting", total=sum(len(task.events) for task in tasks))
        run_tasks(
            tasks, out / "forecasts.parquet", lambda done: bars.update(replaying, completed=done)
        )

    def materials() -> Iterator[Material]:
        for site in dict.fromkeys(task.site for task in tasks):
            own = {
                name: pq.read_table(
                    out / "forecasts.parquet",
                    filters=[("site", "=", site.id), ("model", "=", name)],
                )
                for name in wanted[site]
            }
            yield Material(
                site, {name: Forecasts.of(t) for name, t in own.items()}, records[site.id]
            )

    caption = f"Backtest from {iso(period.start)} to {iso(period.end)}, refits {refit.value}"
    scoring.conclude(out, settings, materials(), caption, all_hours, keep_flagged, first_14_days)


def _found(path: Path, config: Path) -> Path:
    """A path as given, or else beside the configuration."""
    return config.parent / path if not path.exists() and (config.parent / path).exists() else path


def _wanted(
    config: "Config", sites: list[str] | None, models: list[str] | None
) -> dict["Site", list[str]]:
    from sunvane.config import require_known
    from sunvane.models import MODELS, names_for

    for name in sites or ():
        require_known("site", name, config.sites)
    for name in models or ():
        require_known("model", name, MODELS)
    wanted = {}
    for site in (config.sites[name] for name in sites or config.sites):
        if names := [
            name for name in models or config.models_of(site) if name in names_for(site.kind)
        ]:
            wanted[site] = names
    for name in models or ():
        if not any(name in names for names in wanted.values()):
            raise InputError(
                f"{name} is for {' and '.join(MODELS[name].kinds)} sites, and none is selected"
            )
    return wanted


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
