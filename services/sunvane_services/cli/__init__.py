"""The `sunvane` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import sys
from typing import Annotated

import typer

from sunvane.core.errors import InputError
from sunvane_services.cli import (
    archive,
    backtest,
    fetch,
    files,
    init,
    live,
    models,
    operating,
    read,
    scoring,
    service,
    sites,
    topics,
)
from sunvane_services.cli.terminal import fail

app = typer.Typer(
    help="Live wind and solar power forecasts, 0–72 h, with quantiles and online verification.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    live.demo,
    live.run,
    service.service,
    service.feed,
    backtest.backtest,
    scoring.score,
    scoring.report,
    read.read,
    init.init,
    files.check,
    files.ingest,
    fetch.fetch,
    operating.status,
    operating.backup,
    operating.restore,
    operating.retry,
):
    app.command()(command)
app.add_typer(archive.app, name="archive")
app.add_typer(models.app, name="models")
app.add_typer(sites.app, name="sites")
app.add_typer(topics.app, name="topics")


def _show_version(requested: bool) -> None:
    if requested:
        from importlib.metadata import version

        typer.echo(f"sunvane {version('sunvane')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    pass


def main() -> None:
    try:
        app(prog_name="sunvane")
    except InputError as error:
        fail(str(error))
        sys.exit(2)
    except OSError as error:
        fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        sys.exit(1)
