"""From files and messages of any format to checked input. A message that cannot be read leaves no trace."""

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
from sunvane.ingest.desk_input import take_prices, take_trades
from sunvane.ingest.outages import take_outages
from sunvane.ingest.validation import Refusal, Validator, empty_run
from sunvane.messages.deliveries import Sample
from sunvane.readers.assembly import Assembled, assemble
from sunvane.readers.content import MAX_UNPACKED_BYTES, check_rows, read_up_to, unpack_all
from sunvane.readers.export import Export, read_export
from sunvane.readers.fields import Field, Place, Request
from sunvane.readers.intervals import Shortfall, power_of
from sunvane.readers.market_documents import is_document
from sunvane.readers.outages import read_outages
from sunvane.readers.sheets import BadRow
from sunvane.readers.table import OtherLayoutError, read_table
from sunvane.readers.units import UNITS
from sunvane.readers.weather_columns import is_plain, open_table
from sunvane.readers.weather_files import format_of, read_weather

MAX_REFUSALS = 10_000  # beyond them, a message is refused whole

# Hidden files, indexes, and the drafts of editors and downloads.
NOT_DATA = re.compile(r"(^|/)(\.|~\$)[^/]*$|\.(tmp|part|partial|crdownload|filepart|idx|index)$")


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
    matches = files.glob(f"{path}/*" if files.isdir(path) else path, detail=True)
    return {
        files.unstrip_protocol(name) if "://" in pattern else name: details
        for name, details in sorted(matches.items())
        if not NOT_DATA.search(name) and (details["type"] == "file" or files.isfile(name))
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
        if not (locations := listing(pattern)):
            raise InputError(f"{pattern}: no such file")
        yield from map(load, locations)


def unpacked(files: Iterable[InputFile], limit: int = MAX_UNPACKED_BYTES) -> Iterator[InputFile]:
    """The files without their packing. A zip of several gives each, named like `run.zip/wind.nc`."""
    for file in files:
        with naming(file.origin):
            contents = unpack_all(file.data, limit)
        for name, data in contents.items():
            yield file._replace(origin=f"{file.origin}/{name}" if name else file.origin, data=data)


def tables_of(config: Config, stream: InputKind) -> Mapping[str, object]:
    """The configuration's tables that describe a kind of input: meters, weather sources or markets.

    For trades, they are the sites and portfolios that are in a market.
    """
    tables: dict[str, Mapping[str, object]] = {"readings": config.meter, "nwp": config.nwp}
    tables |= {"prices": config.market, "trades": config.markets}
    return tables.get(stream, {})


def read_history(config: Config, validator: Validator, without: Collection[str] = ()) -> None:
    """Read every file. One that cannot be read is an error, before anything is used."""
    for stream, named, patterns in config.history_files():
        take(
            validator,
            stream,
            load_files(pattern for pattern in patterns if pattern not in without),
            named,
        )


def site_fed_by(config: Config, stream: InputKind, named: str | None) -> str | None:
    """The site whose file it must be, if only one can be meant."""
    if stream in ("prices", "trades"):
        return named if stream == "trades" else None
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
    """Take a message, under limits that files are not held to. If it cannot be read, refuse it whole."""
    trial = validator.blank(MAX_REFUSALS)
    try:
        with naming(file.origin):
            contents = unpack_all(file.data, limit).values()
            native = {data: r.name for data in contents if (r := format_of(data)) and r.native}
            if native and not grids:
                raise InputError(f"send {min(native.values())} by HTTP or in a watched folder")
            check_rows(*(data for data in contents if data not in native))
        take(trial, stream, [file], named, limit)
    except InputError as error:
        reason = str(error).removeprefix(f"{file.origin}: ")
        site = site_fed_by(validator.config, stream, named) if named or grids else None
        validator.refused.append(Refusal(file.origin, reason, file.data, site))
    else:
        validator.absorb(trial)


def take(
    validator: Validator,
    stream: InputKind,
    files: Iterable[InputFile],
    named: str | None,
    limit: int = MAX_UNPACKED_BYTES,
) -> None:
    """Take files that belong together, such as those of one meter. `named` is one of `tables_of`."""
    if named is None and len(tables := tables_of(validator.config, stream)) == 1:
        [usual] = tables
    else:
        usual = named or ""
    files = unpacked(files, limit)
    if stream == "readings":
        meter = validator.config.meter.get(usual, MeterSource())
        _readings(validator, files, meter, bool(named), limit)
    elif stream == "nwp":
        _weather(validator, files, usual, limit)
    else:
        for file in files:
            with naming(file.origin):
                if stream == "availability":
                    _availability(validator, file, limit)
                else:
                    read = take_prices if stream == "prices" else take_trades
                    read(validator, file.data, file.origin, usual or None, file.revision, limit)


def _availability(validator: Validator, file: InputFile, limit: int) -> None:
    if (messages := read_outages(file.data)) is not None:
        take_outages(validator, messages, file.origin)
    else:
        table = read_table(file.data, [("start",), ("end",)], limit)
        validator.take("availability", table, file.origin, revision=file.revision)


def site_of(config: Config, meter: MeterSource) -> Site:
    if meter.site is None and len(config.site) > 1:
        raise InputError(
            "it lacks the columns site, interval_end and power; to read an export, "
            "give it a [meter.NAME] table that names its site"
        )
    return config.sites[meter.site or config.site[0].id]


def _joint_origin(origin: str, count: int) -> str:
    return f"{origin} and {count - 1} more" if count > 1 else origin


def _refuse(
    validator: Validator, origin: str, rows: Iterable[BadRow], site: str | None = None
) -> None:
    for row in rows:
        owner = site or validator.config.ids.get(row.site or "")
        validator.refuse(Refusal(f"{origin}, {row.place}", row.reason, row.text.encode(), owner))


def _readings(
    validator: Validator, files: Iterable[InputFile], meter: MeterSource, is_named: bool, limit: int
) -> None:
    exports: list[Export] = []
    described = meter.unit or meter.label == "start" or meter.column or meter.sum_by
    for file in files:
        with naming(file.origin):
            data, table = file.data, None
            with suppress(OtherLayoutError):
                table = read_table(data, [("interval_end",), ("power",)], limit, meter)
            plain = (
                table
                and (not table.whole or "power" in table.columns)
                and {"interval_end", "site"} & set(table.columns)
            )
            if table and plain and not (described and (is_named or "site" not in table.columns)):
                validator.take(
                    "readings", table, file.origin, meter.site, file.revision, meter.timezone
                )
                continue
            site = site_of(validator.config, meter)
            exports.append(read_export(data, meter, limit, site.timezone, site.unit))
            if is_document(data):
                validator.count_rows(sum(map(len, exports[-1].series.values())))
        validator.notes += [f"{file.origin}: {note}" for note in exports[-1].notes]
        _refuse(validator, file.origin, exports[-1].bad, site.id)
    if not exports:
        return
    origin, notes = _joint_origin(file.origin, len(exports)), list[str]()
    with naming(origin):
        power = power_of(
            exports, meter, notes, shortfalls := list[Shortfall](), bad := list[BadRow]()
        )
        lengths = np.maximum(power.length, 1)
        # Readings that nest in the site's steps go on as they are, so that files can complete each other.
        nested = (site.step % lengths == 0) & (power.end % lengths == 0)
        if not nested[lengths > site.step / 10].all():
            power = power.on_step(site.step, validator.config.ingestion.min_coverage)
        validator.check_not_future(site, int(power.end.max(initial=0)))
    validator.notes += [f"{origin}: {note}" for note in notes]
    _refuse(validator, origin, bad, site.id)
    for shortfall in shortfalls:
        partial = f"interval_end,power\n{iso(shortfall.end)},{shortfall.watts / UNITS[site.unit]}\n"
        validator.refuse(Refusal(origin, shortfall.reason(), partial.encode(), site.id))
    validator.accepted += len(power.end)
    validator.samples.setdefault(site.id, []).extend(
        Sample(
            end,
            watts / UNITS[site.unit],
            file.revision,
            end,
            {n: float(v[i]) for n, v in power.measured.items() if np.isfinite(v[i])},
        )
        for i, (end, watts) in enumerate(zip(power.end.tolist(), power.watts.tolist(), strict=True))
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
            data = file.data
            request = request_for(validator.config, source, file.issue_time, limit)
            table = None if format_of(data) else open_table(data, request)
            if table and (
                is_plain(table, request.settings)
                or (not table.whole and "variables" in table.columns)
            ):
                validator.take("nwp", table, file.origin, source or None, file.revision)
                continue
            extract = read_weather(data, request, file.origin)
        validator.notes += [f"{file.origin}: {note}" for note in extract.notes]
        fields += extract.fields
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
    """Take the runs that fields make up. A run that is at fault is refused, unless all of them are."""
    origin, faults = _joint_origin(origins[0], len(origins)), list[Refusal]()
    with naming(origin):
        if not fields:
            raise InputError("it has no variable that Sunvane knows; name one with variables")
        runs = assemble(fields)
        for run in runs:
            for index, place in enumerate(run.places):
                try:
                    _take_run(validator, run, index, run.source or source, origin, revision)
                except InputError as error:
                    faults.append(Refusal(origin, str(error), b"", validator.config.ids.get(place)))
        if len(faults) == sum(len(run.places) for run in runs):
            raise InputError(faults[0].reason)
    for fault in faults:
        validator.refuse(fault)
    for field in fields:
        _refuse(validator, field.file or origin, field.bad_rows)
    for run in runs:
        _refuse(validator, origin, run.bad)
        validator.notes += [f"{origin}: {note}" for note in run.notes]
        for name, track in run.clipped.items():
            steps = f"{int(track.values.sum())} steps"
            validator.notes.append(f"{origin}: {name} came out negative at {steps}, and is 0 there")


def _take_run(
    validator: Validator, run: Assembled, index: int, source: str, origin: str, revision: int
) -> None:
    """The run at one of its places."""
    config = validator.config
    if not source:
        raise InputError("which weather source is it? List it under that [nwp.NAME] table")
    require_known("weather source (an [nwp.NAME] table)", source, config.nwp)
    require_known(
        "site", site := config.ids.get(run.places[index], run.places[index]), config.sites
    )
    tracks = {n: t._replace(values=t.values[:, index].round(4)) for n, t in run.tracks.items()}
    if not any(np.isfinite(track.values).any() for track in tracks.values()):
        reason = f"{site} is outside the grid of the {iso(run.issue)} run, or has no values there; "
        reason += "check its latitude, longitude and sources"
        validator.refused.append(Refusal(origin, reason, b"", site))
        return
    available = run.available_at or run.issue + config.nwp[source].delay
    head = empty_run(site, source, run.issue, revision, available)
    validator.accepted += validator.add_run(head, tracks, origin, b"")
