"""The commands that get a user from files to a running system."""

import hashlib
import json
import time
from contextlib import closing
from enum import StrEnum
from importlib.resources import files as packaged
from pathlib import Path
from string import Template
from textwrap import indent
from typing import Annotated

import typer

from sunvane.core.errors import InputError
from sunvane_services.cli import options, terminal


class KindName(StrEnum):
    wind = "wind"
    solar = "solar"


_DEFAULT_FEEDS = {"ecmwf": "ecmwf-ifs", "gfs": "noaa-gfs"}
_FEED_TABLE = """[nwp.{name}]
provider = "{provider}"
url = "{url}"
history = "weather/{name}-*.csv"
"""
_FILES_TABLE = """[nwp.weather]
history = "weather/*"
watch = "incoming/weather"
delay = "6h"                # how long after its issue time a run reaches you
"""


def init(
    context: typer.Context,
    path: Annotated[Path, typer.Argument(help="A file or a folder.")] = Path("sunvane.toml"),
    site: Annotated[str, typer.Option("--id", help="The site's id.")] = "my-site",
    kind: KindName = KindName.wind,
    capacity: Annotated[float, typer.Option(help="In MW.")] = 10,
    lat: float = 52.1,
    lon: float = 5.2,
    timezone: str | None = None,
) -> None:
    """Write a commented configuration. With --lat and --lon, it fetches weather from ECMWF and NOAA."""
    import tomllib

    from sunvane.config import Config, validated
    from sunvane_services.providers import PROVIDERS
    from sunvane_services.providers.grib import NO_GRIB_LIBRARY, can_read_grib

    # The default place is only an example, and nothing should be downloaded for it.
    placed = all(
        getattr(context.get_parameter_source(n), "name", "") != "DEFAULT" for n in ("lat", "lon")
    )
    feeds = "\n".join(
        _FEED_TABLE.format(name=name, provider=provider, url=PROVIDERS[provider].default_url)
        for name, provider in _DEFAULT_FEEDS.items()
    )
    path = path if path.suffix else path / "sunvane.toml"
    text = Template((packaged(__package__) / "template.toml").read_text("utf-8")).substitute(
        feeds=feeds if placed else indent(feeds, "# "),
        files=indent(_FILES_TABLE.replace('"weather/', '"own-weather/'), "# ")
        if placed
        else _FILES_TABLE,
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
    if not placed:
        terminal.note(
            f"Wrote {path}. Set the site's capacity and place, then run: sunvane check {path}"
        )
        return
    terminal.note(f"Wrote {path}. `sunvane run {path}` forecasts from ECMWF's and NOAA's weather")
    terminal.note(
        f"To learn from past readings, first get the runs for their time: "
        f"sunvane fetch {path} --from DATE --to DATE --out {path.parent / 'weather'}"
    )
    if not can_read_grib():
        terminal.note(f"Both publish GRIB, and {NO_GRIB_LIBRARY}", "yellow")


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
