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
    kind: Annotated[
        Text, _option("readings, nwp, availability, prices or trades. Default: detected.")
    ] = None,
    timezone: Annotated[
        Text, _option("Of times without an offset: Europe/Berlin, UTC+01:00.")
    ] = None,
    date_order: Annotated[Text, _option("dmy, mdy or ymd.")] = None,
    decimal: Annotated[Text, _option("The decimal mark, where 1.234 is ambiguous.")] = None,
    sheet: Annotated[Text, _option("The worksheet.")] = None,
    step: Annotated[Text, _option("Of the output, such as 1h. Default: the file's.")] = None,
    column: Annotated[
        list[str] | None, _option("Name, part of it, #3, or WTG*. Several are added up.", POWER)
    ] = None,
    time_column: Annotated[Text, _option("The column of times.")] = None,
    unit: Annotated[Text, _option("The file's: W to GW, or Wh to GWh.", POWER)] = None,
    to_unit: Annotated[str, _option("Of the output. Default: MW.", POWER)] = "MW",
    label: Annotated[Text, _option("Whether stamps mark the start or the end.")] = None,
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
    where: Annotated[list[str] | None, _option("COLUMN=VALUE keeps only those rows.")] = None,
    missing: Annotated[list[str] | None, _option("A cell that means no value.")] = None,
    lat: Annotated[float | None, _option("Latitude of the site.", WEATHER)] = None,
    lon: Annotated[float | None, _option("Longitude of the site.", WEATHER)] = None,
    issue_time: Annotated[
        Text, _option("Of a run that does not state it, in UTC.", WEATHER)
    ] = None,
    running_mean: Annotated[
        Text, _option("When means or sums of radiation restart: run, 6h, 1h.", WEATHER)
    ] = None,
    interpolation: Annotated[Text, _option("bilinear, nearest or area.", WEATHER)] = None,
    radius_km: Annotated[float | None, _option("Of an area mean. Default: 25.", WEATHER)] = None,
    variables: Annotated[
        list[str] | None, _option("NAME=VARIABLE keeps or renames one.", WEATHER)
    ] = None,
    units: Annotated[
        list[str] | None, _option("VARIABLE=UNIT, where the file does not say.", WEATHER)
    ] = None,
    site_column: Annotated[Text, _option("The column of site ids.", WEATHER)] = None,
    issue_column: Annotated[Text, _option("The column of issue times.", WEATHER)] = None,
    variable_column: Annotated[Text, _option("Of a table in long form.", WEATHER)] = None,
    value_column: Annotated[Text, _option("Of a table in long form.", WEATHER)] = None,
) -> None:
    """Print a file of input as understood, and say what was detected and assumed."""
    options = dict(locals())  # each has the name of a setting
    from sunvane.core.errors import InputError
    from sunvane.core.spreadsheets import write_csv
    from sunvane.ingest.preview import read_files

    for name in ("where", "variables", "units"):
        if wrong := [text for text in options[name] or () if "=" not in text]:
            raise InputError(f"{wrong[0]!r} needs the form NAME=VALUE")
        options[name] = dict(text.split("=", 1) for text in options[name] or ())
    table, notes, bad = read_files(map(str, options.pop("files")), **options)
    for text in dict.fromkeys(notes):
        terminal.note(text)
    write_csv(table, sys.stdout)
    for text in bad[:20]:
        terminal.fail(text)
    if bad:
        terminal.fail(f"{len(bad):,} rows could not be read, and are not in the output")
        raise typer.Exit(1)
