"""The command that writes a first configuration."""

import json
from enum import StrEnum
from importlib.resources import files as packaged
from pathlib import Path
from typing import Annotated

import typer

from sunvane.core.errors import InputError
from sunvane_services.cli import terminal


class KindName(StrEnum):
    wind = "wind"
    solar = "solar"


_DEFAULT_FEEDS = {"ecmwf": "ecmwf-ifs", "gfs": "noaa-gfs"}  # by the name of the source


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

    from jinja2 import Template

    from sunvane.config import Config, validated
    from sunvane_services.providers import PROVIDERS
    from sunvane_services.providers.grib import NO_GRIB_LIBRARY, can_read_grib

    # The default place is only an example, and nothing should be downloaded for it.
    origins = [context.get_parameter_source(name) for name in ("lat", "lon")]
    placed = all(origin and origin.name != "DEFAULT" for origin in origins)
    path = path if path.suffix else path / "sunvane.toml"
    template = (packaged(__package__) / "template.toml").read_text("utf-8")
    text = Template(template, trim_blocks=True, keep_trailing_newline=True).render(
        id=json.dumps(site, ensure_ascii=False),
        kind=kind.value,
        capacity=capacity,
        latitude=lat,
        longitude=lon,
        timezone=timezone and json.dumps(timezone),
        placed=placed,
        feeds=[(name, key, PROVIDERS[key].default_url) for name, key in _DEFAULT_FEEDS.items()],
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
