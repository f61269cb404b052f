"""`sunvane status`, `backup`, `restore` and `retry`."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sunvane_services.cli import options, terminal

if TYPE_CHECKING:
    from sunvane_services.providers.state import FeedStatus

_LINES_SHOWN = 5


def status(
    config: options.ConfigFile,
    sites: Annotated[str | None, typer.Option(metavar="A,B", help="Default: all.")] = None,
    data: options.LogFolder = None,
    kafka: options.Servers = None,
    clock: options.ClockOption = options.ClockName.wall,
) -> None:
    """Say for each site why it has no fresh forecast, what was refused lately, and what to do."""
    from sunvane.core.errors import require_known
    from sunvane.core.times import iso
    from sunvane.storage.folder import Folder
    from sunvane_services.gateway import Overview
    from sunvane_services.hosting.embedded import view_of
    from sunvane_services.providers.state import feed_statuses

    settings = options.load(config, kafka)
    names = options.listed(sites) or ["", *settings.subjects]
    for name in filter(None, names):
        require_known("site", name, settings.subjects)
    with options.open_log(settings, data, kafka) as log:
        overview = Overview(settings, view_of(log), clock.value, time.time())
        statuses = [overview.status(name) for name in names]
    for entry in statuses:
        if entry.site:
            issued = f"forecast of {iso(entry.issue_time)}" if entry.issue_time else "no forecast"
            verdict = "" if entry.findings else "; all is well"
            terminal.result(f"{entry.site}: {issued}{verdict}", "bold")
        elif entry.findings or entry.refused:
            terminal.result("The fleet", "bold")
        for finding in entry.findings:
            terminal.result(f"  ! {finding.what}", "red" if finding.urgency > 1 else "yellow")
            terminal.result(f"    {finding.remedy}")
        for refusal in entry.refused[:_LINES_SHOWN]:
            terminal.result(
                f"  refused {iso(refusal.time)}, {refusal.origin}: {refusal.reason}", "dim"
            )
    archive, _ = settings.storage.locations(data or options.DATA)
    for feed in feed_statuses(settings, Folder(archive)):
        _show_feed(feed)


def _show_feed(feed: "FeedStatus") -> None:
    from sunvane.core.times import iso

    facts = [f"newest run {iso(feed.newest_run)}" if feed.newest_run else "no run yet"]
    facts += [f"downloading that of {iso(feed.downloading)}"] if feed.downloading else []
    facts += [f"polled {iso(feed.polled_at)}" if feed.polled_at else "never polled"]
    terminal.result(f"Weather from {feed.source} ({feed.provider}): {', '.join(facts)}", "bold")
    for problem in filter(None, (feed.failure, feed.warning)):
        terminal.result(f"  ! {problem}", "red" if feed.failure else "yellow")
    for run in feed.lacking[:_LINES_SHOWN]:
        terminal.result(f"  lacks {iso(run.issue_time)}: {run.reason}", "yellow")
    if (more := len(feed.lacking) - _LINES_SHOWN) > 0:
        terminal.result(f"  and {more} earlier runs", "yellow")
    terminal.result(f"  {feed.attribution}", "dim")


def backup(
    config: options.ConfigFile,
    out: Annotated[Path, typer.Option(help="The file to write.")],
    data: options.Data = options.DATA,
) -> None:
    """Copy the log, the archive, the models and the configuration, as of one moment, while it runs."""
    from sunvane_services.hosting.embedded import LOG_FILE
    from sunvane_services.maintenance.backup import backup

    count = backup(options.load(config), config, data, out)
    summary = f"{out} holds {count:,} files"
    if not (data / LOG_FILE).exists():
        summary += ", but no log: on Kafka, replication protects that"
    terminal.result(summary)


def restore(
    file: Annotated[Path, typer.Argument(help="A file from `sunvane backup`.")],
    data: options.Data = options.DATA,
) -> None:
    """Put a backup into an empty folder."""
    from sunvane_services.maintenance.backup import restore

    made_at = restore(file, data)
    terminal.result(
        f"{data} is as it was at {made_at}. Start Sunvane on it, and send again what came since"
    )


def retry(
    config: options.ConfigFile, data: options.LogFolder = None, kafka: options.Servers = None
) -> None:
    """After a fix, have the services handle again the records that they failed on."""
    from sunvane.ingest.deliveries import in_parts
    from sunvane.streams.retry import orders

    with options.open_log(options.load(config, kafka), data, kafka) as log:
        retries = list(orders(log))
        for batch in in_parts(retries):
            log.publish(batch)
    terminal.result(
        f"Sent {len(retries):,} records again. Those that have since been handled change nothing"
    )
