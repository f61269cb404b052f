"""From files and messages of any format to checked input. Each is taken whole or not at all."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import fsspec
import numpy as np

from sunvane.config import Config
from sunvane.config.sources import Source
from sunvane.config.tables import InputKind, MeterSource
from sunvane.core.errors import InputError, require_known
from sunvane.core.site import Site
from sunvane.core.times import iso
from sunvane.ingest.validation import Refusal, Validator
from sunvane.messages import RawRun
from sunvane.messages.deliveries import Sample
from sunvane.readers.content import MAX_UNPACKED_BYTES, check_rows, read_up_to, unpack
from sunvane.readers.export import Export, read_export
from sunvane.readers.fields import Field, Place, Request, assemble
from sunvane.readers.intervals import Shortfall, power_of
from sunvane.readers.table import OtherLayoutError, read_table
from sunvane.readers.units import UNITS
from sunvane.readers.weather_files import format_of, read_weather
from sunvane.readers.weather_table import TIME_COLUMNS, is_plain, is_weather, open_table

MAX_REFUSALS = 10_000  # beyond them, a message is refused whole

# Hidden files, indexes, and the drafts of editors and downloads.
_NOT_DATA = re.compile(r"(^|/)(\.|~\$)[^/]*$|\.(tmp|part|partial|crdownload|filepart|idx|index)$")


class UnreadableError(InputError):
    """A file could not be opened or read, whatever it holds."""


class InputFile(NamedTuple):
    origin: str
    data: bytes
    issue_time: int | None = None
    revision: int = 0  # of rows that give none


def listing(pattern: str) -> dict[str, dict[str, Any]]:
    """The files that a path, folder, glob or URL names, with their details."""
    try:
        files, path = fsspec.core.url_to_fs(pattern, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise InputError(f"{pattern}: {error}") from None
    if files.isfile(path):
        return {pattern: files.info(path)}
    found = files.glob(f"{path}/*" if files.isdir(path) else path, detail=True)
    return {
        files.unstrip_protocol(name) if "://" in pattern else name: details
        for name, details in sorted(found.items())
        if not _NOT_DATA.search(name) and (details["type"] == "file" or files.isfile(name))
    }


@contextmanager
def naming(origin: str) -> Iterator[None]:
    """Puts the file's name in front of an error."""
    try:
        yield
    except (InputError, OSError) as error:
        raise InputError(f"{origin}: {getattr(error, 'strerror', None) or error}") from None


def load(location: str) -> InputFile:
    try:
        with fsspec.open(location, expand=False) as file:
            return InputFile(location, read_up_to(file))
    except OSError as error:
        raise UnreadableError(f"{location}: {error.strerror or error}") from None
    except InputError as error:
        raise InputError(f"{location}: {error}") from None


def load_files(patterns: Iterable[str]) -> Iterator[InputFile]:
    for pattern in patterns:
        if not (found := listing(pattern)):
            raise InputError(f"{pattern}: no such file")
        yield from map(load, found)


def tables_of(config: Config, stream: InputKind) -> Mapping[str, object]:
    """The meters or sources that can say how to read a stream."""
    tables: dict[str, Mapping[str, object]] = {"readings": config.meter, "nwp": config.nwp}
    return tables.get(stream, {})


def read_history(config: Config, validator: Validator, without: Collection[str] = ()) -> None:
    """Read every file. One that cannot be read is an error, before anything is used."""
    for stream, named, patterns in config.history_files():
        take(validator, stream, load_files(own for own in patterns if own not in without), named)


def site_fed_by(config: Config, stream: InputKind, named: str | None) -> str | None:
    """The site whose file it must be, if only one can be meant."""
    meter = config.meter.get(named or "") if stream == "readings" else None
    return (meter and meter.site) or (config.site[0].id if len(config.site) == 1 else None)


def take_or_refuse(
    validator: Validator,
    stream: InputKind,
    file: InputFile,
    named: str | None,
    limit: int,
    grids: bool = True,
) -> None:
    """For a message, which is held to limits that a file is not."""
    own = validator.blank(MAX_REFUSALS)
    try:
        with naming(file.origin):
            if not (known := format_of(data := unpack(file.data, limit))) or not known.native:
                check_rows(data)
        if not grids and (known := format_of(file.data)) and known.native:
            raise InputError(f"{file.origin}: send {known.name} by HTTP or in a watched folder")
        take(own, stream, [file], named, limit)
    except InputError as error:
        reason = str(error).removeprefix(f"{file.origin}: ")
        site = site_fed_by(validator.config, stream, named) if named or grids else None
        validator.refused.append(Refusal(file.origin, reason, file.data, site))
    else:
        validator.absorb(own)


def take(
    validator: Validator,
    stream: InputKind,
    files: Iterable[InputFile],
    named: str | None,
    limit: int = MAX_UNPACKED_BYTES,
) -> None:
    """Files that belong together, as those of one meter or the parts of a run do."""
    if named is None and len(tables := tables_of(validator.config, stream)) == 1:
        [usual] = tables
    else:
        usual = named or ""
    if stream == "readings":
        _readings(
            validator, files, validator.config.meter.get(usual, MeterSource()), bool(named), limit
        )
    elif stream == "nwp":
        _weather(validator, files, usual, limit)
    else:
        for file in files:
            with naming(file.origin):
                table = read_table(unpack(file.data, limit), [("start",), ("end",)], limit)
                validator.take(stream, table, file.origin, revision=file.revision)


def site_of(config: Config, meter: MeterSource) -> Site:
    if meter.site is None and len(config.site) > 1:
        raise InputError(
            "it lacks the columns site, interval_end and power; to read an export, "
            "give it a [meter.NAME] table that names its site"
        )
    return config.sites[meter.site or config.site[0].id]


def _together(origin: str, count: int) -> str:
    return f"{origin} and {count - 1} more" if count > 1 else origin


def _readings(
    validator: Validator, files: Iterable[InputFile], meter: MeterSource, asked: bool, limit: int
) -> None:
    exports: list[Export] = []
    described = meter.unit or meter.label == "start" or meter.column or meter.sum_by
    for file in files:
        with naming(file.origin):
            data, table = unpack(file.data, limit), None
            with suppress(OtherLayoutError):
                table = read_table(data, [("interval_end",), ("power",)], limit, meter)
            plain = (
                table
                and (not table.whole or "power" in table.columns)
                and {"interval_end", "site"} & set(table.columns)
            )
            if table and plain and not (described and (asked or "site" not in table.columns)):
                validator.take(
                    "readings", table, file.origin, meter.site, file.revision, meter.timezone
                )
                continue
            site = site_of(validator.config, meter)
            exports.append(read_export(data, meter, limit, site.timezone, site.unit))
        validator.notes += [f"{file.origin}: {note}" for note in exports[-1].notes]
        for bad in exports[-1].bad:
            validator.refuse(
                Refusal(f"{file.origin}, {bad.place}", bad.reason, bad.text.encode(), site.id)
            )
    if not exports:
        return
    origin, notes = _together(file.origin, len(exports)), list[str]()
    with naming(origin):
        found = power_of(exports, meter, notes, short := list[Shortfall]())
        lengths = np.maximum(found.length, 1)
        # Readings that nest in the site's steps go on as they are, so that files can complete each other.
        nested = (site.step % lengths == 0) & (found.end % lengths == 0)
        if not nested[lengths > site.step / 10].all():
            found = found.on_step(site.step, validator.config.ingestion.min_coverage)
        validator.check_not_future(site, int(found.end.max(initial=0)))
    validator.notes += [f"{origin}: {note}" for note in notes]
    for own in short:
        partial = f"interval_end,power\n{iso(own.end)},{own.watts / UNITS[site.unit]}\n"
        validator.refuse(Refusal(origin, own.reason(), partial.encode(), site.id))
    validator.accepted += len(found.end)
    validator.samples.setdefault(site.id, []).extend(
        Sample(
            end,
            watts / UNITS[site.unit],
            file.revision,
            end,
            {n: float(v[i]) for n, v in found.measured.items() if np.isfinite(v[i])},
        )
        for i, (end, watts) in enumerate(zip(found.end.tolist(), found.watts.tolist(), strict=True))
    )


def request_for(
    config: Config, source: str, issue_time: int | None = None, limit: int = MAX_UNPACKED_BYTES
) -> Request:
    sites = [site for site in config.site if not source or source in config.sources_of(site)]
    places = tuple(Place(site.id, site.latitude, site.longitude) for site in sites)
    return Request(places, config.nwp.get(source, Source()), issue_time, limit)


def _weather(validator: Validator, files: Iterable[InputFile], source: str, limit: int) -> None:
    fields: list[Field] = []
    origins, revision = [], 0
    for file in files:
        with naming(file.origin):
            data = unpack(file.data, limit)
            request = request_for(validator.config, source, file.issue_time, limit)
            table = None if format_of(data) else open_table(data, request)
            if table and (
                is_plain(table, request.how) or (not table.whole and "variables" in table.columns)
            ):
                validator.take("nwp", table, file.origin, source or None, file.revision)
                continue
            found = read_weather(data, request, file.origin)
        validator.notes += [f"{file.origin}: {note}" for note in found.notes]
        fields += found.fields
        revision = file.revision
        origins.append(file.origin)
    if origins:
        take_fields(validator, fields, source, origins, revision)


def take_fields(
    validator: Validator,
    fields: Sequence[Field],
    source: str,
    origins: Sequence[str],
    revision: int = 0,
) -> None:
    config = validator.config
    origin = _together(origins[0], len(origins))
    with naming(origin):
        if not fields:
            raise InputError("it has no variable that Sunvane knows; name one with variables")
        for run in assemble(fields):
            if not (name := run.source or source):
                raise InputError("which weather source is it? List it under that [nwp.NAME] table")
            require_known("weather source (an [nwp.NAME] table)", name, config.nwp)
            for variable, track in run.clipped.items():
                validator.notes.append(
                    f"{origin}: {variable} came out negative at {int(track.values.sum())} steps, and is 0 there"
                )
            for index, place in enumerate(run.places):
                site = config.ids.get(place, place)
                require_known("site", site, config.sites)
                tracks = {variable: track.place(index) for variable, track in run.tracks.items()}
                if not any(np.isfinite(track.values).any() for track in tracks.values()):
                    reason = f"{site} is outside the grid of the {iso(run.issue)} run, or has no "
                    reason += "values there; check its latitude, longitude and sources"
                    validator.refused.append(Refusal(origin, reason, b"", site))
                    continue
                available = run.available_at or run.issue + config.nwp[name].delay
                head = RawRun(
                    site=site,
                    source=name,
                    issue_time=run.issue,
                    valid_time=[],
                    variables={},
                    revision=revision,
                    available_at=available,
                )
                rounded = {
                    v: track._replace(values=track.values.round(4)) for v, track in tracks.items()
                }
                validator.accepted += validator.add_run(head, rounded, origin, b"")


def stream_of(file: InputFile) -> InputKind:
    """What a file holds, by its format and its columns."""
    with naming(file.origin):
        data = unpack(file.data)
    if format_of(data):
        return "nwp"
    telling: dict[InputKind, tuple[str, ...]] = {
        "nwp": ("valid_time", "issue_time", "init_time"),
        "availability": ("available_capacity", "set_point"),
    }
    for stream, names in telling.items():
        with suppress(InputError):
            columns = set(read_table(data, [names], head=True).columns)
            if columns & set(names) and (stream == "nwp" or {"start", "end"} <= columns):
                return stream
    with suppress(InputError):
        if is_weather(read_table(data, [TIME_COLUMNS], head=True)):
            return "nwp"
    return "readings"
