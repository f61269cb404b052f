"""The command that downloads past weather runs."""

import time
from pathlib import Path
from typing import Annotated

import typer

from sunvane.core.errors import InputError
from sunvane_services.cli import options, terminal


def fetch(
    config: options.ConfigFile,
    start: Annotated[str, typer.Option("--from", metavar="DATE", help="The first run, in UTC.")],
    end: Annotated[str, typer.Option("--to", metavar="DATE", help="Runs are issued before this.")],
    out: Annotated[Path, typer.Option(help="The folder for the runs; list it as history.")],
    sources: Annotated[
        str | None, typer.Option(metavar="A,B", help="Default: all that have a provider.")
    ] = None,
) -> None:
    """Download past runs from the weather providers, to train on. Run it again to go on after a stop."""
    from sunvane.core.errors import require_known
    from sunvane.core.times import parse_time
    from sunvane_services.providers import providers_of
    from sunvane_services.providers.history import HistoryWriter
    from sunvane_services.providers.http import ServiceError, Timer

    settings, first, last = options.load(config), parse_time(start, "UTC"), parse_time(end, "UTC")
    timer = Timer(sleep=_sleep, waits_for_quota=True)
    providers = {provider.name: provider for provider in providers_of(settings, timer)}
    if not providers:
        raise InputError(f"{config}: no [nwp.NAME] table has a provider or open_meteo")
    names = options.listed(sources) or list(providers)
    for name in names:
        require_known("source with a provider", name, providers)
    failures, written = [], 0
    for name in names:
        provider, writer = providers[name], HistoryWriter(providers[name], str(out))
        try:
            with terminal.progress_bars() as bars:
                for issue in bars.track(writer.issue_times(first, last), description=name):
                    writer.fetch(issue)
        except (OSError, InputError) as error:  # the other sources go on
            failures.append(f"{name}: {error}")
        written += writer.written
        terminal.note(f"{name}: {writer.written:,} runs. {provider.attribution}")
        for reasons, what in ((writer.lacking, "not to be had"), (writer.incomplete, "incomplete")):
            if reasons:
                terminal.note(f"{len(reasons):,} runs were {what}, such as {reasons[0]}", "yellow")
        if not provider.has_past_runs:
            terminal.note(f"{provider.source.provider} has only its current forecast", "yellow")
        if provider.warning:
            terminal.note(provider.warning, "yellow")
    if failures:
        raise ServiceError(
            "\n".join([*failures, "What was fetched is kept; run this again to go on"])
        )
    if not written:
        raise InputError("no run was fetched; check the dates and the sources' settings")
    terminal.note(f"The runs are in {out}")


def _sleep(seconds: float) -> None:
    if seconds >= 30:
        terminal.note(f"Waiting {seconds / 60:,.0f} min for the provider's quota")
    time.sleep(seconds)
