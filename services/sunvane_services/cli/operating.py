"""The commands that look after a system: its status, backups, and retries."""

import time
from contextlib import closing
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
    from sunvane_services.hosting.embedded import open_log, view_of
    from sunvane_services.providers.state import feed_statuses

    settings = options.load(config, kafka)
    names = options.listed(sites) or ["", *settings.subjects]
    for name in filter(None, names):
        require_known("site", name, settings.subjects)
    with closing(open_log(settings, options.log_folder(data, kafka))) as log:
        overview = Overview(settings, view_of(log), clock.value, time.time())
        found = [overview.status(name) for name in names]
    for own in found:
        if own.site:
            issued = f"forecast of {iso(own.issue_time)}" if own.issue_time else "no forecast"
            terminal.result(
                f"{own.site}: {issued}{'' if own.findings else '; all is well'}", "bold"
            )
        elif own.findings or own.refused:
            terminal.result("The fleet", "bold")
        for finding in own.findings:
            terminal.result(f"  ! {finding.what}", "red" if finding.urgency > 1 else "yellow")
            terminal.result(f"    {finding.remedy}")
        for refusal in own.refused[:_LINES_SHOWN]:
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
    for trouble in filter(None, (feed.failure, feed.warning)):
        terminal.result(f"  ! {trouble}", "red" if feed.failure else "yellow")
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
    without = (
        "" if (data / LOG_FILE).exists() else ", but no log: on Kafka, replication protects that"
    )
    terminal.result(f"{out} holds {count:,} files{without}")


def restore(
    file: Annotated[Path, typer.Argument(help="A file from `sunvane backup`.")],
    data: options.Data = options.DATA,
) -> None:
    """Put a backup into an empty folder."""
    from sunvane_services.maintenance.backup import restore

    made = restore(file, data)
    terminal.result(
        f"{data} is as it was at {made}. Start Sunvane on it, and send again what came since"
    )


def retry(
    config: options.ConfigFile, data: options.LogFolder = None, kafka: options.Servers = None
) -> None:
    """After a fix, have the services handle again the records that they failed on."""
    from sunvane.ingest.deliveries import in_parts
    from sunvane.streams.retry import orders
    from sunvane_services.hosting.embedded import open_log

    with closing(open_log(options.load(config, kafka), options.log_folder(data, kafka))) as log:
        found = list(orders(log))
        for part in in_parts(found):
            log.publish(part)
    terminal.result(
        f"Sent {len(found):,} records again. Those that have since been handled change nothing"
    )
