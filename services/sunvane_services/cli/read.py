"""`sunvane read`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from sunvane_services.cli import terminal

Text = str | None
POWER, WEATHER = "Readings", "Weather"


def _option(text: str, panel: str | None = None, *names: str) -> typer.models.OptionInfo:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=False)  # type: ignore[no-any-return]


def read(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Several are read as one.")
    ],
    timezone: Annotated[
        Text, _option("Of times without an offset: Europe/Berlin, UTC+01:00.")
    ] = None,
    date_order: Annotated[Text, _option("dmy, mdy or ymd.")] = None,
    decimal: Annotated[Text, _option("The decimal mark, where 1.234 leaves it open.")] = None,
    sheet: Annotated[Text, _option("The worksheet.")] = None,
    step: Annotated[Text, _option("Of the output, such as 1h. Default: the file's.")] = None,
    column: Annotated[
        list[str] | None, _option("Name, part of it, #3, or WTG*. Several are added up.", POWER)
    ] = None,
    time_column: Annotated[Text, _option("The column of times.", POWER)] = None,
    unit: Annotated[Text, _option("The file's: W to GW, or Wh to GWh.", POWER)] = None,
    to_unit: Annotated[str, _option("Of the output. Default: MW.", POWER)] = "MW",
    label: Annotated[Text, _option("Whether stamps mark the start or the end.", POWER)] = None,
    interval: Annotated[
        Text, _option("How long one reading is, if the stamps do not show.", POWER)
    ] = None,
    counter: Annotated[bool | None, _option("Whether energy is a running total.", POWER)] = None,
    sum_by: Annotated[
        Text, _option("The column that names turbines or inverters to add up.", POWER)
    ] = None,
    parts: Annotated[int | None, _option("How many of them there are.", POWER)] = None,
    min_parts: Annotated[
        int | None, _option("Scale up from so many of them, or more.", POWER)
    ] = None,
    where: Annotated[
        list[str] | None, _option("COLUMN=VALUE keeps only those rows.", POWER)
    ] = None,
    missing: Annotated[list[str] | None, _option("A cell that means no value.", POWER)] = None,
    lat: Annotated[float | None, _option("Latitude of the site.", WEATHER)] = None,
    lon: Annotated[float | None, _option("Longitude of the site.", WEATHER)] = None,
    issue_time: Annotated[
        Text, _option("Of a run that does not state it, in UTC.", WEATHER)
    ] = None,
    running_mean: Annotated[
        Text, _option("Radiation and cloud are means that restart, as every 6h.", WEATHER)
    ] = None,
    interpolation: Annotated[Text, _option("bilinear, nearest or area.", WEATHER)] = None,
    radius_km: Annotated[float | None, _option("Of an area mean. Default: 25.", WEATHER)] = None,
    variables: Annotated[
        list[str] | None, _option("NAME=VARIABLE keeps or renames one.", WEATHER)
    ] = None,
    units: Annotated[
        list[str] | None, _option("VARIABLE=UNIT, where the file does not say.", WEATHER)
    ] = None,
) -> None:
    """Print a file of readings or weather as understood, and say what was detected and assumed."""
    from sunvane.config import validated
    from sunvane.core.errors import InputError
    from sunvane.core.spreadsheets import write_csv
    from sunvane.ingest.files import load_files
    from sunvane.ingest.preview import Preview, preview
    from sunvane.readers.settings import ExportFormat, WeatherFormat

    def given(**values: object) -> dict[str, object]:
        return {name: value for name, value in values.items() if value is not None}

    def pairs(texts: list[str] | None) -> dict[str, str]:
        if wrong := [text for text in texts or () if "=" not in text]:
            raise InputError(f"{wrong[0]!r} needs the form NAME=VALUE")
        return dict(text.split("=", 1) for text in texts or ())

    common = given(timezone=timezone, date_order=date_order, decimal=decimal, sheet=sheet)
    export = given(
        column=column, time_column=time_column, unit=unit, label=label, interval=interval
    )
    export |= given(counter=counter, sum_by=sum_by, where=pairs(where), missing=missing)
    export |= given(parts=parts, min_parts=min_parts)
    weather = given(running_mean=running_mean, interpolation=interpolation, radius_km=radius_km)
    weather |= given(variables=pairs(variables), units=pairs(units))
    asked = given(step=step, to_unit=to_unit, latitude=lat, longitude=lon, issue_time=issue_time)
    asked |= {
        "export": validated(ExportFormat, common | export),
        "weather": validated(WeatherFormat, common | weather),
    }
    table, notes, bad = preview(list(load_files(map(str, files))), validated(Preview, asked))
    for text in dict.fromkeys(notes):
        terminal.note(text)
    write_csv(table, sys.stdout)
    for text in bad[:20]:
        terminal.fail(text)
    if bad:
        terminal.fail(f"{len(bad):,} rows could not be read, and are not in the output")
        raise typer.Exit(1)
