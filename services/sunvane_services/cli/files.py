"""The commands that check a user's files, and send them to a running system."""

import hashlib
import time
from contextlib import closing
from typing import TYPE_CHECKING, Annotated

import typer

from sunvane_services.cli import options, terminal

if TYPE_CHECKING:
    from sunvane.ingest.survey import SurveyFinding

_RUNS_COMPARED = slice(None, None, 20)  # a sample is enough to tell two sites' weather apart


def _show(finding: "SurveyFinding") -> bool:
    """Returns whether it needs a look."""
    mark, style = ("!", "yellow") if finding.doubtful else (" ", "")
    terminal.result(f"{mark} {finding.topic}: {finding.text}", style)
    return finding.doubtful


def check(config: options.ConfigFile) -> None:
    """Report the history's coverage, gaps and flags, and whether its clocks agree."""
    from sunvane.backtesting import site_data
    from sunvane.ingest.files import read_history
    from sunvane.ingest.prices import price_findings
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
            doubts += _show(finding)
        weather = [run.values for run in data[site.id].runs[_RUNS_COMPARED]]
        first = first_with_weather.setdefault(hash(repr(weather)), site.id)
        if weather and first != site.id:
            terminal.result(f"  weather: the same as that of {first}")
    for name, market in settings.market.items():
        if market.prices:
            terminal.result(f"{name} (market)", "bold")
            for finding in price_findings(name, market, market.prices):
                doubts += _show(finding)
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
    market: Annotated[str | None, typer.Option(help="The market that prices are for.")] = None,
    site: Annotated[str | None, typer.Option(help="The site that trades are for.")] = None,
    kind: Annotated[
        str | None,
        typer.Option(help="readings, nwp, availability, prices or trades. Default: detected."),
    ] = None,
    revision: Annotated[
        int, typer.Option(min=0, help="Above the last one, to replace values.")
    ] = 0,
    data: options.LogFolder = None,
    kafka: options.Servers = None,
) -> None:
    """Send files to a running system. Readings, weather and availability retrain it."""
    from sunvane.config.tables import InputKind
    from sunvane.core.errors import require_known
    from sunvane.ingest.deliveries import in_parts, outgoing
    from sunvane.ingest.files import load_files, tables_of, take
    from sunvane.ingest.kinds import stream_of
    from sunvane.ingest.validation import Validator
    from sunvane_services.hosting.embedded import open_log

    settings = options.load(config, kafka)
    tables: dict[InputKind, str | None] = {"readings": meter, "nwp": source, "availability": None}
    tables |= {"prices": market, "trades": settings.ids.get(site or "", site)}
    words = {"readings": "meter", "nwp": "source", "prices": "market", "trades": "site in a market"}
    for stream, name in tables.items():
        if name:
            require_known(words[stream], name, dict(tables_of(settings, stream)))
    if kind:
        require_known("kind", kind, {str(stream): None for stream in tables})
    elif site and not (meter or source or market):
        kind = "trades"  # which may look like readings
    validator, digest = Validator(settings, time.time(), "wall"), hashlib.sha256()
    inputs = [(kind or stream_of(f), f._replace(revision=revision)) for f in load_files(files)]
    for stream, name in tables.items():
        take(validator, stream, [file for held, file in inputs if held == stream], name)
    # The load is named by its content, so that sending it twice changes nothing.
    for message in outgoing(settings, validator, 0):
        digest.update(message.value)
    messages = outgoing(settings, validator, int(time.time()), digest.hexdigest()[:16])
    with closing(open_log(settings, options.log_folder(data, kafka))) as log:
        for part in in_parts(messages):
            log.publish(part)
    terminal.report_notes(validator.notes)
    terminal.report_refusals(validator.refused, f"the topic {settings.streams.prefix}.rejected")
    for_desk = {"prices": len(validator.prices), "trades": len(validator.trades)}
    for what, count in for_desk.items():
        if count:
            terminal.note(f"Sent {count:,} rows of {what}.")
    if (others := validator.accepted - sum(for_desk.values())) or not validator.accepted:
        terminal.note(
            f"Sent {others:,} readings, runs or rows. The sites that they concern will retrain."
        )
    if validator.refused:
        raise typer.Exit(1)
