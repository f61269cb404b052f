"""The commands that get a user from files to a running system."""

import hashlib
import json
import time
from contextlib import closing
from enum import StrEnum
from importlib.resources import files as packaged
from pathlib import Path
from string import Template
from typing import Annotated

import typer

from sunvane.core.errors import InputError
from sunvane_services.cli import options, terminal


class KindName(StrEnum):
    wind = "wind"
    solar = "solar"


def init(
    path: Annotated[Path, typer.Argument(help="A file or a folder.")] = Path("sunvane.toml"),
    site: Annotated[str, typer.Option("--id", help="The site's id.")] = "my-site",
    kind: KindName = KindName.wind,
    capacity: Annotated[float, typer.Option(help="In MW.")] = 10,
    lat: float = 52.1,
    lon: float = 5.2,
    timezone: str | None = None,
) -> None:
    """Write a commented configuration."""
    import tomllib

    from sunvane.config import Config, validated

    path = path if path.suffix else path / "sunvane.toml"
    text = Template((packaged(__package__) / "template.toml").read_text("utf-8")).substitute(
        id=json.dumps(site, ensure_ascii=False),
        kind=kind.value,
        capacity=capacity,
        latitude=lat,
        longitude=lon,
        timezone=f"timezone = {json.dumps(timezone)}"
        if timezone
        else '# timezone = "Europe/Berlin"',
        panels="# tilt = 30\n# azimuth = 180             # clockwise from north\n"
        * (kind == "solar"),
    )
    validated(Config, tomllib.loads(text))
    if path.exists():
        raise InputError(f"{path} exists, and is left as it is")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, "utf-8")
    terminal.note(
        f"Wrote {path}. Set the site's capacity and place, then run: sunvane check {path}"
    )


def check(config: options.ConfigFile) -> None:
    """Report the history's coverage, gaps and flags, and whether its clocks agree."""
    from sunvane.backtesting import site_data
    from sunvane.ingest.files import read_history
    from sunvane.ingest.survey import survey
    from sunvane.ingest.validation import Validator

    settings = options.load(config)
    validator = Validator(settings, time.time(), "wall")
    with terminal.notes.status("Reading the history"):
        read_history(settings, validator)
    terminal.report_notes(validator.notes)
    data, doubts, twins = site_data(validator, list(settings.sites)), 0, dict[int, str]()
    for site in settings.site:
        own = data[site.id].runs
        terminal.result(f"{site.id} ({site.kind}, {site.capacity:g} {site.unit})", "bold")
        for finding in survey(site, settings.sources_of(site), data[site.id]):
            doubts += finding.doubtful
            terminal.result(
                f"{'!' if finding.doubtful else ' '} {finding.topic}: {finding.text}",
                "yellow" * finding.doubtful,
            )
        if (
            own
            and (twin := twins.setdefault(hash(repr([r.values for r in own[::20]])), site.id))
            != site.id
        ):
            terminal.result(f"  weather: the same as that of {twin}")
    terminal.report_refusals(validator.refused, "their files")
    doubts += bool(validator.refused)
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
    found = [blob._replace(revision=revision) for blob in load_files(files)]
    streams = [stream_of(blob) for blob in found]
    named: dict[InputKind, str | None] = {"readings": meter, "nwp": source, "availability": None}
    for stream, name in named.items():
        take(
            validator,
            stream,
            [b for b, own in zip(found, streams, strict=True) if own == stream],
            name,
        )
    for message in outgoing(settings, validator, 0):
        digest.update(message.value)
    with closing(open_log(settings, options.log_folder(data, kafka))) as log:
        for part in in_parts(
            outgoing(settings, validator, int(time.time()), digest.hexdigest()[:16])
        ):
            log.publish(part)
    terminal.report_notes(validator.notes)
    terminal.report_refusals(validator.refused, f"the topic {settings.streams.prefix}.rejected")
    terminal.note(
        f"Sent {validator.accepted:,} readings, runs or rows. The sites that they concern will retrain."
    )
    if validator.refused:
        raise typer.Exit(1)


def fetch(
    config: options.ConfigFile,
    start: Annotated[str, typer.Option("--from", metavar="DATE", help="The first run, in UTC.")],
    end: Annotated[str, typer.Option("--to", metavar="DATE", help="Runs are issued before this.")],
    out: Annotated[Path, typer.Option(help="The folder for the runs; list it as history.")],
) -> None:
    """Download archived Open-Meteo runs to train on. Run it again to go on after a stop."""
    import pandas as pd

    from sunvane.core.times import HOUR, ceil_to, iso, parse_time
    from sunvane.ingest.validation import Validator
    from sunvane.storage.folder import Folder, safe_name
    from sunvane_services.connectors.open_meteo import Client, RunMissingError

    settings, first, last = options.load(config), parse_time(start, "UTC"), parse_time(end, "UTC")
    every = {name: s.every or 12 * HOUR for name, s in settings.nwp.items() if s.open_meteo}
    if not every:
        raise InputError(f"{config}: no [nwp.NAME] table has open_meteo")
    wanted = [
        (n, issue) for n, step in every.items() for issue in range(ceil_to(first, step), last, step)
    ]
    client, folder, lacking = Client(settings), Folder(str(out)), []
    with terminal.progress_bars() as bars:
        for source, issue in bars.track(wanted, description="Fetching"):
            name = f"{safe_name(source)}-{iso(issue)[:13]}.csv"
            if (out / name).exists():
                continue
            try:
                client.fetch(source, issue, validator := Validator(settings))
            except RunMissingError as error:
                lacking.append(f"{iso(issue)}: {error}")
                continue
            frames = [
                pd.DataFrame(
                    {
                        "site": run.site,
                        "source": source,
                        "issue_time": iso(issue),
                        "valid_time": map(iso, run.valid_time),
                        **run.variables,
                    }
                )
                for run in validator.runs
                if run.valid_time
            ]
            lacking += [f"{refusal.origin}: {refusal.reason}" for refusal in validator.refused[:1]]
            if frames:
                folder.write(name, pd.concat(frames).to_csv(index=False).encode())
    if lacking:
        terminal.note(f"{len(lacking):,} runs were not to be had, such as {lacking[0]}", "yellow")
    if len(lacking) == len(wanted):
        raise InputError("no run was fetched; check the dates and open_meteo")
    terminal.note(f"The runs are in {out}")
