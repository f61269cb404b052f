"""Files as Sunvane understands them, without a configuration."""

from contextlib import suppress
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
from pydantic import AfterValidator, BeforeValidator
from pydantic import Field as Bounds

from sunvane.arrays import Ints
from sunvane.errors import InputError
from sunvane.intake.files import Blob, naming, stream_of
from sunvane.readers.content import MAX_UNPACKED_BYTES, unpack
from sunvane.readers.export import read_export
from sunvane.readers.intervals import power_of
from sunvane.readers.settings import ExportFormat, WeatherFormat
from sunvane.readers.table import read_table
from sunvane.readers.units import UNITS, check_unit, is_energy
from sunvane.readers.weather_files import read_weather
from sunvane.site import Settings, Site
from sunvane.times import Duration, format_duration, iso, parse_time
from sunvane.weather.catalogue import describe
from sunvane.weather.fields import Assembled, Field, Place, Request, assemble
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


def preview(files: list[Blob], asked: Preview) -> Understood:
    request = Request(
        (Place("", asked.latitude, asked.longitude),), asked.weather, asked.issue_time
    )
    with naming(files[0].origin):
        data = unpack(files[0].data)
    is_weather = asked.issue_time or stream_of(files[0]) == "nwp"
    return _weather(files, asked, request) if is_weather else _power(files, asked, data)


def _power(files: list[Blob], asked: Preview, first: bytes) -> Understood:
    how, sites, found = asked.export, [""], Understood(pd.DataFrame(), [], [])
    with suppress(InputError):  # in Sunvane's own layout, each site is shown
        if not (how.sum_by or how.where):
            rows = read_table(first, [("site",), ("interval_end",)], how=how).rows
            sites = (
                list(
                    dict.fromkeys(
                        str(r["site"]).strip()
                        for _, r, _ in rows
                        if isinstance(r, dict) and r.get("site")
                    )
                )
                or sites
            )
    frames = []
    for site in sites:
        own, exports = (
            how.model_copy(update={"where": {"site": site}}) if len(sites) > 1 else how,
            [],
        )
        for blob in files:
            with naming(blob.origin):
                exports.append(read_export(unpack(blob.data), own, MAX_UNPACKED_BYTES))
            found.notes.extend(exports[-1].notes)
            found.bad_rows.extend(
                f"{blob.origin}, {bad.place}: {bad.reason}" for bad in exports[-1].bad
            )
        with naming(files[0].origin):
            power = power_of(exports, own, found.notes)
            if not len(power.end):
                raise InputError(
                    found.bad_rows[0].partition(", ")[2]
                    if found.bad_rows
                    else "the column holds no readings; set column (--column)"
                )
            found.notes.append(
                f"readings cover {format_duration(int(np.median(power.length)))} each"
            )
            power = power.on_step(asked.step, _COVERAGE) if asked.step else power
        frame = pd.DataFrame(
            {"interval_end": _stamps(power.end), "power": power.watts / UNITS[asked.to_unit]}
        )
        frames.append(frame.assign(site=site)[["site", *frame]] if site else frame)
    return found._replace(table=pd.concat(frames))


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


def _weather(files: list[Blob], asked: Preview, request: Request) -> Understood:
    fields, notes = list[Field](), list[str]()
    for blob in files:
        with naming(blob.origin):
            found = read_weather(unpack(blob.data), request, blob.origin)
        fields, notes = fields + found.fields, notes + found.notes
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
