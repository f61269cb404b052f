"""The `sunvane` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import sys

import typer

from sunvane.errors import InputError
from sunvane_services.cli import backtest, files, live, models, read, scoring, service, topics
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
    files.init,
    files.check,
    files.ingest,
    files.fetch,
):
    app.command()(command)
app.add_typer(models.app, name="models")
app.add_typer(topics.app, name="topics")


def main() -> None:
    try:
        app(prog_name="sunvane")
    except InputError as error:
        fail(str(error))
        sys.exit(2)
    except OSError as error:
        fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        sys.exit(1)
