"""The commands that check a user's files, and send them to a running system."""

import hashlib
import time
from contextlib import closing
from typing import Annotated

import typer

from sunvane_services.cli import options, terminal

_RUNS_COMPARED = slice(None, None, 20)  # a sample is enough to tell two sites' weather apart


def check(config: options.ConfigFile) -> None:
    """Report the history's coverage, gaps and flags, and whether its clocks agree."""
    from sunvane.backtesting import site_data
    from sunvane.ingest.files import read_history
    from sunvane.ingest.survey import survey
    from sunvane.ingest.validation import Validator
    from sunvane_services.providers import providers_of

    providers_of(settings := options.load(config))  # raises if one cannot work
    validator = Validator(settings, time.time(), "wall")
    with terminal.notes.status("Reading the history"):
        read_history(settings, validator)
    terminal.report_notes(validator.notes)
    data, doubts = site_data(validator, list(settings.sites)), int(bool(validator.refused))
    first_with_weather: dict[int, str] = {}
    for site in settings.site:
        terminal.result(f"{site.id} ({site.kind}, {site.capacity:g} {site.unit})", "bold")
        for finding in survey(site, settings.sources_of(site), data[site.id]):
            doubts += finding.doubtful
            mark, style = ("!", "yellow") if finding.doubtful else (" ", "")
            terminal.result(f"{mark} {finding.topic}: {finding.text}", style)
        weather = [run.values for run in data[site.id].runs[_RUNS_COMPARED]]
        first = first_with_weather.setdefault(hash(repr(weather)), site.id)
        if weather and first != site.id:
            terminal.result(f"  weather: the same as that of {first}")
    terminal.report_refusals(validator.refused, "their files")
    terminal.result(
        f"{doubts} findings need a look." if doubts else "Nothing needs a look.", "bold"
    )


def ingest(
    config: options.ConfigFile,
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Files, folders or globs.")],
    meter: Annotated[str | None, typer.Option(help="The meter table that describes them.")] = None,
    source: Annotated[
        str | None, typer.Option(help="The weather source that they are from.")
    ] = None,
    revision: Annotated[
        int, typer.Option(min=0, help="Above the last one, to replace values.")
    ] = 0,
    data: options.LogFolder = None,
    kafka: options.Servers = None,
) -> None:
    """Back-fill a running system with readings, weather or availability, and retrain it."""
    from sunvane.config.tables import InputKind
    from sunvane.core.errors import require_known
    from sunvane.ingest.deliveries import in_parts, outgoing
    from sunvane.ingest.files import load_files, stream_of, take
    from sunvane.ingest.validation import Validator
    from sunvane_services.hosting.embedded import open_log

    settings = options.load(config, kafka)
    for what, name, known in (("meter", meter, settings.meter), ("source", source, settings.nwp)):
        if name:
            require_known(what, name, known)
    validator, digest = Validator(settings, time.time(), "wall"), hashlib.sha256()
    inputs = [(stream_of(file), file._replace(revision=revision)) for file in load_files(files)]
    tables: dict[InputKind, str | None] = {"readings": meter, "nwp": source, "availability": None}
    for stream, name in tables.items():
        take(validator, stream, [file for kind, file in inputs if kind == stream], name)
    # The load is named by its content, so that sending it twice changes nothing.
    for message in outgoing(settings, validator, 0):
        digest.update(message.value)
    messages = outgoing(settings, validator, int(time.time()), digest.hexdigest()[:16])
    with closing(open_log(settings, options.log_folder(data, kafka))) as log:
        for part in in_parts(messages):
            log.publish(part)
    terminal.report_notes(validator.notes)
    terminal.report_refusals(validator.refused, f"the topic {settings.streams.prefix}.rejected")
    terminal.note(
        f"Sent {validator.accepted:,} readings, runs or rows. The sites that they concern will retrain."
    )
    if validator.refused:
        raise typer.Exit(1)
