"""`sunvane archive`: plain tables from the archive, and its retention and compaction."""

import time
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sunvane.core.errors import InputError, require_known
from sunvane_services.cli import options, terminal

if TYPE_CHECKING:
    from sunvane.config import Config
    from sunvane.storage.archive import Archive

app = typer.Typer(help="Export the archive as plain tables, or prune it.", no_args_is_help=True)
Sites = Annotated[str | None, typer.Option(metavar="A,B", help="Default: all.")]


def _open(settings: "Config", data: Path, sites: str | None) -> tuple["Archive", list[str]]:
    from sunvane.storage.archive import Archive

    archive = Archive(settings.storage.locations(data)[0], settings.storage.pack)
    if not (known := archive.index()["sites"]):
        raise InputError(f"{archive.folder} holds no archive; is --data right?")
    for name in (names := options.listed(sites)) or ():
        require_known("site", name, known)
    return archive, names or list(settings.subjects)


@app.command()
def export(
    config: options.ConfigFile,
    out: Annotated[Path, typer.Option(help="A new or empty folder.")],
    data: options.Data = options.DATA,
    kinds: Annotated[
        str | None, typer.Option(metavar="A,B", help="Such as official,readings. Default: all.")
    ] = None,
    sites: Sites = None,
    start: Annotated[str, typer.Option("--from", metavar="DATE", help="In UTC.")] = "1971-01-01",
    end: Annotated[str, typer.Option("--to", metavar="DATE", help="Before this.")] = "2199-01-01",
) -> None:
    """Write plain Parquet tables, as KIND/SITE/MONTH.parquet. Sunvane may be running."""
    from sunvane.core.times import parse_time
    from sunvane.storage import layout
    from sunvane.storage.folder import Folder, safe_name
    from sunvane.storage.plain import months
    from sunvane.storage.upkeep import KINDS

    archive, names = _open(options.load(config), data, sites)
    for kind in (wanted := options.listed(kinds) or KINDS):
        require_known("kind", kind, KINDS)
    if out.exists() and any(out.iterdir()):
        raise InputError(f"{out} is not empty; export into a new folder")
    period, folder, rows = (parse_time(start, "UTC"), parse_time(end, "UTC")), Folder(str(out)), []
    for kind in wanted:
        for site in names:
            for month, table in months(archive, kind, site, *period):
                path = f"{kind}/{safe_name(site)}/{month}.parquet"
                folder.write(path, layout.encode(table, pack=False))
                rows.append(len(table))
    if not rows:
        raise InputError(f"{archive.folder} has nothing of those kinds, sites and dates")
    terminal.result(f"{out} holds {sum(rows):,} rows in {len(rows):,} files")


@app.command()
def prune(
    config: options.ConfigFile,
    data: options.Data = options.DATA,
    sites: Sites = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would be done, and change nothing.")
    ] = False,
) -> None:
    """Apply the configured retention and compaction now. Sunvane may be running."""
    from sunvane.storage import upkeep
    from sunvane.storage.archive import month_of

    settings, now = options.load(config), int(time.time())
    if not settings.storage.prunes:
        raise InputError(
            f"{config} keeps everything as it is; set storage.compact, storage.keep_forecasts, "
            "storage.keep_products or storage.keep_weather"
        )
    archive, names = _open(settings, data, sites)
    files, sizes, failed = Counter[str](), Counter[str](), 0
    verbs = {"delete": "deleted", "compact": "compacted"}
    if dry_run:
        verbs = {action: f"would {action}" for action in verbs}
    for site, kind in ((site, kind) for site in names for kind in upkeep.KINDS):
        try:
            for step in upkeep.plan(archive, settings.storage, kind, site, now):
                if not dry_run:
                    step.run(archive)
                files[step.action] += len(step.paths)
                sizes[step.action] += step.size
                span = " to ".join(dict.fromkeys(map(month_of, (step.paths[0], step.paths[-1]))))
                terminal.result(
                    f"{site}, {kind}: {verbs[step.action]} {len(step.paths):,} files of {span}"
                )
        except InputError as error:
            terminal.fail(str(error))
            failed += 1
    totals = (f"{verb} {files[a]:,} files ({sizes[a] / 1e6:,.1f} MB)" for a, verb in verbs.items())
    terminal.result(f"In all: {', and '.join(totals)}", "bold")
    if failed:
        raise InputError(f"{failed} folders were not finished; run this again once they are mended")
