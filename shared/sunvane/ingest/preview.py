"""Files as Sunvane understands them, without a configuration."""

from contextlib import suppress
from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
from pydantic import AfterValidator, BeforeValidator
from pydantic import Field as Bounds

from sunvane.core.arrays import Ints
from sunvane.core.errors import InputError
from sunvane.core.site import Settings, Site
from sunvane.core.times import Duration, format_duration, iso, parse_time
from sunvane.ingest.files import InputFile, naming, stream_of
from sunvane.readers.content import MAX_UNPACKED_BYTES, unpack
from sunvane.readers.export import Export, read_export
from sunvane.readers.fields import Assembled, Field, Place, Request, assemble
from sunvane.readers.intervals import power_of
from sunvane.readers.settings import ExportFormat, WeatherFormat
from sunvane.readers.table import read_table
from sunvane.readers.units import UNITS, check_unit, is_energy
from sunvane.readers.weather_files import read_weather
from sunvane.weather.catalogue import describe
from sunvane.weather.resample import to_site_step

_COVERAGE = 0.75


def _power_unit(text: str) -> str:
    if is_energy(unit := check_unit(text)):
        raise ValueError("the output is power: W, kW, MW or GW")
    return unit


class Preview(Settings):
    export: ExportFormat
    weather: WeatherFormat
    step: Annotated[Duration, Bounds(gt=0)] | None = None
    to_unit: Annotated[str, AfterValidator(_power_unit)] = "MW"
    latitude: float | None = Bounds(None, ge=-90, le=90)
    longitude: float | None = Bounds(None, ge=-180, le=360)
    issue_time: Annotated[int, BeforeValidator(lambda text: parse_time(text, "UTC"))] | None = None


class Understood(NamedTuple):
    table: pd.DataFrame
    notes: list[str]
    bad_rows: list[str]


def _stamps(times: Ints) -> list[str]:
    return [iso(time) for time in times.tolist()]


def preview(files: list[InputFile], asked: Preview) -> Understood:
    request = Request(
        (Place("", asked.latitude, asked.longitude),), asked.weather, asked.issue_time
    )
    with naming(files[0].origin):
        data = unpack(files[0].data)
    is_weather = asked.issue_time or stream_of(files[0]) == "nwp"
    return _weather(files, asked, request) if is_weather else _power(files, asked, data)


def _has_sites(data: bytes, how: ExportFormat) -> bool:
    """Whether a file is in Sunvane's own layout, of which each site is shown."""
    with suppress(InputError):
        table = read_table(data, [("site",), ("interval_end",)], how=how, head=True)
        return {"site", "interval_end"} <= set(table.columns) and not (how.sum_by or how.where)
    return False


def _by_site(exports: list[Export]) -> dict[str, list[Export]]:
    sites: dict[str, list[Export]] = {}
    for export in exports:
        for key, entries in export.series.items():
            sites.setdefault(key.group, []).append(replace(export, series={key: entries}))
    return sites


def _power(files: list[InputFile], asked: Preview, first: bytes) -> Understood:
    how, exports, notes, bad_rows = asked.export, list[Export](), list[str](), list[str]()
    if several := _has_sites(first, how):
        how = how.model_copy(update={"sum_by": "site"})
    for blob in files:
        with naming(blob.origin):
            exports.append(export := read_export(unpack(blob.data), how, MAX_UNPACKED_BYTES))
        notes += export.notes
        bad_rows += [f"{blob.origin}, {bad.place}: {bad.reason}" for bad in export.bad]
    frames = []
    for site, own in (_by_site(exports) if several else {"": exports}).items():
        with naming(files[0].origin):
            if not len((power := power_of(own, how, notes)).end):
                continue
            notes.append(f"readings cover {format_duration(int(np.median(power.length)))} each")
            power = power.on_step(asked.step, _COVERAGE) if asked.step else power
        columns = {"interval_end": _stamps(power.end), "power": power.watts / UNITS[asked.to_unit]}
        frames.append(pd.DataFrame({"site": site, **columns} if several else columns))
    if not frames:
        empty = f"{files[0].origin}: the column holds no readings; set column (--column)"
        raise InputError(bad_rows[0] if bad_rows else empty)
    return Understood(pd.concat(frames), notes, bad_rows)


def _run_frame(run: Assembled, asked: Preview) -> pd.DataFrame:
    tracks = {name: track.place(0) for name, track in sorted(run.tracks.items())}
    if asked.step:
        site = Site.model_construct(
            id="",
            kind="wind",
            capacity=1,
            step=asked.step,
            latitude=asked.latitude,
            longitude=asked.longitude,
        )
        valid, values = to_site_step(site, run.issue, tracks)
    else:
        valid = np.unique(np.concatenate([track.valid for track in tracks.values()]))
        values = {name: track.at(valid) for name, track in tracks.items()}
    named = {"site": run.places[0], "source": run.source}
    frame = pd.DataFrame(
        {name: text for name, text in named.items() if text}
        | {"issue_time": iso(run.issue), "valid_time": _stamps(valid)}
        | {
            name: column.round(6) + 0.0
            for name, column in values.items()
            if np.isfinite(column).any()
        }
    )
    if run.clipped:
        owners = {
            n: t.values[np.minimum(np.searchsorted(t.valid, valid), len(t.valid) - 1), 0]
            for n, t in run.clipped.items()
        }
        frame["flags"] = [
            " ".join(f"{n}-negative" for n, was in owners.items() if was[i])
            for i in range(len(valid))
        ]
    return frame


def _weather(files: list[InputFile], asked: Preview, request: Request) -> Understood:
    fields, notes = list[Field](), list[str]()
    for blob in files:
        with naming(blob.origin):
            found = read_weather(unpack(blob.data), request, blob.origin)
        fields += found.fields
        notes += found.notes
    with naming(files[0].origin):
        if not any(describe(own.name) or asked.weather.variables for own in fields):
            raise InputError(f"it has no variable that Sunvane knows; {'; '.join(notes)}")
        runs = [run for run in assemble(fields) if run.tracks]
        if not runs:
            raise InputError(
                "the site is outside the grid, or has no values there; check --lat and --lon"
            )
    for run in runs:
        notes += [
            f"flagged: {name} came out negative at some steps, and is 0 there"
            for name in run.clipped
        ]
        if (track := run.tracks.get("ghi")) and not asked.step:
            first = format_duration(int(track.lengths[0]))
            notes.append(f"ghi is a mean up to each time, and the first covers {first}")
    runs.sort(key=lambda run: (run.places, run.source or "", run.issue))
    return Understood(pd.concat([_run_frame(run, asked) for run in runs]), notes, [])
