"""`sunvane sites`: changes to one site and its stored data."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sunvane.core.errors import InputError, require_known
from sunvane_services.cli import options, terminal

if TYPE_CHECKING:
    from sunvane.config import Config
    from sunvane_services.maintenance.sites import SiteChange

app = typer.Typer(
    help="Rename or remove a site, shorten its step, or set its clock back.", no_args_is_help=True
)
SiteId = Annotated[str, typer.Argument(metavar="SITE", help="Its id.")]


def _require_tables(config: "Config", site: str, neighbours: bool) -> None:
    """Refuse an edit that would have to change the sites file, which may be remote or an export."""
    from sunvane.config.sites_file import site_rows

    if not (file := config.sites_file):
        return
    affected = config.inboxes[site] if neighbours else [site]
    if rows := [row for row in site_rows(file.read(), file) if row.table["id"] in affected]:
        places = [f"  {row.table['id']}: {row.place}" for row in rows[:20]]
        advice = "Move these to [[site]] tables and run it again; afterwards they can move back"
        raise InputError("\n".join([f"this command edits no sites file. {advice}:", *places]))


@contextmanager
def _changing(
    config: Path,
    site: str,
    edit: Callable[[str], str],
    data: Path | None,
    kafka: str | None,
    clock: options.ClockName,
    neighbours: bool = True,
) -> Iterator[tuple["SiteChange", "Config"]]:
    """Yield the stopped system and the edited configuration. Write the file once the data is changed."""
    from sunvane.config import config_text, parse_config
    from sunvane.storage.folder import whole_file
    from sunvane_services.hosting.embedded import locked, open_log
    from sunvane_services.hosting.host import Host
    from sunvane_services.maintenance.sites import SiteChange

    before, folder = options.load(config, kafka), options.log_folder(data, kafka)
    require_known("site", site, before.sites)
    _require_tables(before, site, neighbours)
    after = parse_config(text := edit(config_text(config)), config)
    config.open("a").close()  # find out now if it cannot be written
    log = open_log(before, folder)
    with locked(folder) if folder else nullcontext():
        # Tokens are not needed here, and their secrets may not be in the environment.
        host = Host(before.changed(token=()), log, folder or data or options.DATA, clock.value)
        try:
            with terminal.notes.status("Finishing what the log still holds"):
                change = SiteChange(host, site)
            yield change, after
        finally:
            host.stop()
    with whole_file(config.resolve()) as file:
        file.write(text.encode())


@app.command()
def rename(
    config: options.ConfigFile,
    site: SiteId,
    new: Annotated[str, typer.Argument(help="Its new id.")],
    data: options.LogFolder = None,
    kafka: options.Servers = None,
    clock: options.ClockOption = options.ClockName.wall,
) -> None:
    """Give a site another id, with all its history. Stop Sunvane first."""
    from sunvane_services.maintenance.config_edits import renamed

    edit = partial(renamed, old=site, new=new)
    with _changing(config, site, edit, data, kafka, clock) as (change, after):
        change.rename(new, after)
    terminal.result(f"{site} is now {new}, also in {config}. Input may still use the old id")


@app.command()
def remove(
    config: options.ConfigFile,
    site: SiteId,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask.")] = False,
    data: options.LogFolder = None,
    kafka: options.Servers = None,
    clock: options.ClockOption = options.ClockName.wall,
) -> None:
    """Delete a site with its archive, models and state. Stop Sunvane first."""
    from sunvane.storage.model_store import ModelStore
    from sunvane_services.maintenance.config_edits import removed

    if not yes:
        typer.confirm(terminal.printable(f"Delete {site} and all its data for good?"), abort=True)
    edit = partial(removed, name=site)
    with _changing(config, site, edit, data, kafka, clock) as (change, after):
        folder = options.log_folder(data, kafka) or options.DATA
        change.remove(after, ModelStore(after.storage.locations(folder)[1]))
    terminal.result(
        f"{site} is gone, also from {config}. Its messages leave the topics as they age"
    )


@app.command()
def step(
    config: options.ConfigFile,
    site: SiteId,
    to: Annotated[str, typer.Argument(metavar="STEP", help="Such as 15min.")],
    data: options.LogFolder = None,
    kafka: options.Servers = None,
    clock: options.ClockOption = options.ClockName.wall,
) -> None:
    """Move a site to a shorter step, with its history. Stop Sunvane first."""
    from sunvane.core.times import format_duration, parse_duration
    from sunvane_services.maintenance.config_edits import with_step

    current, shorter = options.load(config).sites.get(site), parse_duration(to)
    if current and (not 0 < shorter < current.step or current.step % shorter):
        raise InputError(
            f"the new step must be shorter than {format_duration(current.step)}, and divide it"
        )
    edit = partial(with_step, name=site, step=to)
    with _changing(config, site, edit, data, kafka, clock, neighbours=False) as (change, after):
        count = change.shorten_step(after)
    terminal.result(
        f"{site} has a step of {to}, also in {config}. "
        f"At the next start it learns from its {count:,} readings and runs on that step"
    )


@app.command()
def reset_clock(
    config: options.ConfigFile,
    site: Annotated[str | None, typer.Argument(help="Default: those whose clock is ahead.")] = None,
    to: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="Default: now; with --clock data, the time before the jump."
        ),
    ] = None,
    data: options.LogFolder = None,
    kafka: options.Servers = None,
    clock: options.ClockOption = options.ClockName.wall,
) -> None:
    """Set back the clock of a site that has run ahead, so that it forecasts again."""
    from sunvane.core.times import parse_time
    from sunvane.messages import topics
    from sunvane.messages.deliveries import Delivery
    from sunvane.messages.outgoing import Outgoing
    from sunvane_services.gateway import Overview
    from sunvane_services.hosting.embedded import view_of

    settings, now = options.load(config, kafka), int(time.time())
    target = parse_time(to, "UTC") if to else now if clock.value == "wall" else 0
    with options.open_log(settings, data, kafka) as log:
        if site:
            require_known("site", site, settings.sites)
        overview = Overview(settings, view_of(log), clock.value, now)

        def is_ahead(name: str) -> bool:
            return any(finding.name == "clock-ahead" for finding in overview.status(name).findings)

        names = [site] if site else [name for name in settings.sites if is_ahead(name)]
        requests = [Delivery(site=name, received_at=now, rewind=target) for name in names]
        if requests:
            log.publish([Outgoing(topics.DELIVERIES, r.site, r.encode()) for r in requests])
    summary = f"Asked to set back: {', '.join(names)}"
    terminal.result(summary if names else "No site's clock is known to be ahead")
