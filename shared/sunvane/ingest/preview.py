"""Files as Sunvane understands them, without a configuration."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
from pydantic import AfterValidator, BeforeValidator
from pydantic import Field as Bounds

from sunvane.config import validated
from sunvane.config.tables import InputKind
from sunvane.core.arrays import Ints
from sunvane.core.errors import InputError, require_known
from sunvane.core.site import Settings, Site
from sunvane.core.times import Duration, format_duration, iso, parse_time
from sunvane.ingest.files import InputFile, load_files, naming, unpacked
from sunvane.ingest.kinds import stream_of
from sunvane.ingest.market_preview import MarketPreview
from sunvane.readers.assembly import Assembled, assemble
from sunvane.readers.content import MAX_UNPACKED_BYTES
from sunvane.readers.export import Export, read_export
from sunvane.readers.fields import Field, Place, Request
from sunvane.readers.intervals import power_of
from sunvane.readers.market_documents import kind_of
from sunvane.readers.outages import is_remit
from sunvane.readers.settings import ExportFormat, WeatherFormat
from sunvane.readers.sheets import BadRow
from sunvane.readers.table import read_table
from sunvane.readers.units import UNITS, check_unit, is_energy
from sunvane.readers.weather_files import read_weather
from sunvane.weather.aliases import likely_driver, not_used_as
from sunvane.weather.catalogue import describe, drivers
from sunvane.weather.resample import to_site_step

_MIN_COVERAGE = 0.75  # of a step; the default of `ingestion.min_coverage`
_OUTPUT_OPTIONS = {"lat": "latitude", "lon": "longitude"}
_OUTPUT_OPTIONS |= {name: name for name in ("kind", "step", "to_unit", "issue_time")}
_READINGS_ONLY = {"column", "unit", "counter", "sum_by"}
_WEATHER_ONLY = {"issue_time", "issue_column", "site_column", "variable_column", "value_column"}


def _power_unit(text: str) -> str:
    if is_energy(unit := check_unit(text)):
        raise ValueError("the output is power: W, kW, MW or GW")
    return unit


class _Options(Settings):
    export: ExportFormat
    weather: WeatherFormat
    kind: InputKind | None = None
    step: Annotated[Duration, Bounds(gt=0)] | None = None
    to_unit: Annotated[str, AfterValidator(_power_unit)] = "MW"
    latitude: float | None = Bounds(None, ge=-90, le=90)
    longitude: float | None = Bounds(None, ge=-180, le=360)
    issue_time: Annotated[int, BeforeValidator(lambda text: parse_time(text, "UTC"))] | None = None


class Understood(NamedTuple):
    """What `sunvane read` prints."""

    table: pd.DataFrame
    notes: list[str]
    bad_rows: list[str]


def _stamps(times: Ints) -> list[str]:
    return [iso(time) for time in times.tolist()]


def read_files(paths: Iterable[str], **options: object) -> Understood:
    """Files of one kind of input as one table, with what was assumed and what was left out.

    `options` are those of `sunvane read`, by their Python names. None stands for one not given.
    """
    given = {name: value for name, value in options.items() if value is not None}
    known = {**ExportFormat.model_fields, **WeatherFormat.model_fields, **_OUTPUT_OPTIONS}
    for name in given:
        require_known("option", name, known)
    checked = {new: given[name] for name, new in _OUTPUT_OPTIONS.items() if name in given}
    for key, table in (("export", ExportFormat), ("weather", WeatherFormat)):
        checked[key] = validated(
            table, {n: given[n] for n in given.keys() & table.model_fields.keys()}
        )
    settings = validated(_Options, checked)
    if not (files := list(unpacked(load_files(paths)))):
        raise InputError("no file was named")
    kind = settings.kind or ("nwp" if given.keys() & _WEATHER_ONLY else stream_of(files[0]))
    if kind == "nwp":
        return _weather(files, settings)
    is_message = is_remit(files[0].data) or kind_of(files[0].data) == "availability"
    if kind == "availability" and not (is_message or settings.kind):
        kind = "readings"  # an export may have the columns start, end and set_point too
    if kind == "readings" or (given.keys() & _READINGS_ONLY and not settings.kind):
        return _power(files, settings)
    preview = MarketPreview(settings.export, settings.step)
    return Understood(preview.table(kind, files), preview.notes, preview.bad_rows)


def _described(origin: str, rows: Iterable[BadRow]) -> list[str]:
    return [f"{origin}, {row.place}: {row.reason}" for row in rows]


def _has_sites(data: bytes, settings: ExportFormat) -> bool:
    """Whether a file is in Sunvane's own layout with a site column, so that sites are kept apart."""
    with suppress(InputError):
        table = read_table(data, [("site",), ("interval_end",)], settings=settings, head=True)
        return {"site", "interval_end"} <= set(table.columns) and not (
            settings.sum_by or settings.where
        )
    return False


def _by_site(exports: list[Export]) -> dict[str, list[Export]]:
    sites: dict[str, list[Export]] = {}
    for export in exports:
        for key, rows in export.series.items():
            sites.setdefault(key.group, []).append(replace(export, series={key: rows}))
    return sites


def _power(files: list[InputFile], options: _Options) -> Understood:
    settings, exports, notes, bad_rows = options.export, list[Export](), list[str](), list[str]()
    several = "site" if _has_sites(files[0].data, settings) else None
    if kind_of(files[0].data) == "forecasts" and not (settings.sum_by or settings.where):
        several = "psrType"
    if several:
        settings = settings.model_copy(update={"sum_by": several})
    for file in files:
        with naming(file.origin):
            exports.append(export := read_export(file.data, settings, MAX_UNPACKED_BYTES))
        notes += export.notes
        bad_rows += _described(file.origin, export.bad)
    frames = []
    for site, site_exports in (_by_site(exports) if several else {"": exports}).items():
        with naming(files[0].origin):
            power = power_of(site_exports, settings, notes, bad=(conflicts := list[BadRow]()))
            bad_rows += _described(files[0].origin, conflicts)
            if not len(power.end):
                continue
            notes.append(f"readings cover {format_duration(int(np.median(power.length)))} each")
            power = power.on_step(options.step, _MIN_COVERAGE) if options.step else power
        columns = {
            "interval_end": _stamps(power.end),
            "power": power.watts / UNITS[options.to_unit],
        }
        frames.append(pd.DataFrame({several: site, **columns} if several else columns))
    if not frames:
        empty = f"{files[0].origin}: the column holds no readings; set column (--column)"
        raise InputError(bad_rows[0] if bad_rows else empty)
    return Understood(pd.concat(frames), notes, bad_rows)


def _run_frame(run: Assembled, options: _Options) -> pd.DataFrame:
    tracks = {name: track.place(0) for name, track in sorted(run.tracks.items())}
    if options.step:
        site = Site.model_construct(
            id="",
            kind="wind",
            capacity=1,
            step=options.step,
            latitude=options.latitude,
            longitude=options.longitude,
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
        clipped = {
            n: t.values[np.minimum(np.searchsorted(t.valid, valid), len(t.valid) - 1), 0]
            for n, t in run.clipped.items()
        }
        frame["flags"] = [
            " ".join(f"{n}-negative" for n, steps in clipped.items() if steps[i])
            for i in range(len(valid))
        ]
    return frame


def _weather(files: list[InputFile], options: _Options) -> Understood:
    place = Place("", options.latitude, options.longitude)
    request = Request((place,), options.weather, options.issue_time)
    fields, notes = list[Field](), list[str]()
    for file in files:
        with naming(file.origin):
            extract = read_weather(file.data, request, file.origin)
        fields += extract.fields
        notes += extract.notes
    with naming(files[0].origin):
        if not any(describe(field.name) or options.weather.variables for field in fields):
            raise InputError(f"it has no variable that Sunvane knows; {'; '.join(notes)}")
        runs = assemble(fields)
        bad_rows = [text for field in fields for text in _described(field.file, field.bad_rows)]
        bad_rows += [text for run in runs for text in _described(files[0].origin, run.bad)]
        if not (runs := [run for run in runs if run.tracks]):
            outside = "the site is outside the grid, or has no values there; check --lat and --lon"
            raise InputError(
                bad_rows[0].removeprefix(f"{files[0].origin}, ") if bad_rows else outside
            )
    for run in runs:
        notes += run.notes
        for name in run.tracks:
            driver = likely_driver(name)
            if driver and not drivers("solar" if driver == "ghi" else "wind", run.tracks):
                notes.append(not_used_as(name, driver))
        notes += [
            f"flagged: {name} came out negative at some steps, and is 0 there"
            for name in run.clipped
        ]
        if (track := run.tracks.get("ghi")) and not options.step:
            first = format_duration(int(track.lengths[0]))
            notes.append(f"ghi is a mean up to each time, and the first covers {first}")
    runs.sort(key=lambda run: (run.places, run.source or "", run.issue))
    return Understood(pd.concat([_run_frame(run, options) for run in runs]), notes, bad_rows)
