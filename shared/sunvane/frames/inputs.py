"""Frames as input. They go through the readers and checks that files do, and get the same errors."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from sunvane.config import COMBINED, Config, validated
from sunvane.config.tables import InputKind
from sunvane.core.errors import InputError, shown
from sunvane.core.site import Site
from sunvane.core.times import parse_time
from sunvane.ingest.files import InputFile, take
from sunvane.ingest.preview import read_files
from sunvane.ingest.validation import Validator
from sunvane.messages.flags import Flag
from sunvane.models.history import SiteData

FilePath = str | Path
TimeLike = str | date
BadRows = Literal["error", "warn"]
KINDS: dict[str, InputKind] = {
    "weather": "nwp",
    "readings": "readings",
    "availability": "availability",
}


_REQUIRED_COLUMNS = {
    "weather": ("issue_time", "valid_time"),
    "readings": ("interval_end", "power"),
    "availability": ("start", "end"),
}
_MAX_IMPLAUSIBLE = 0.02  # the share of readings that may be out of range without a warning


class InputWarning(UserWarning):
    """Some input was left out, or a result rests on less than it seems to."""


def warn(text: str) -> None:
    warnings.warn(text, InputWarning, stacklevel=3)


def seconds_of(time: TimeLike) -> int:
    """An argument's time. Without a zone it is UTC, as in the commands' options."""
    return parse_time(str(time), "UTC")


def checked_frame(name: str, frame: object) -> pd.DataFrame:
    """The frame, with a named index also as columns."""
    if not isinstance(frame, pd.DataFrame):
        hint = "; read it with sunvane.read" if isinstance(frame, FilePath) else ""
        raise InputError(f"{name} must be a pandas DataFrame, not {type(frame).__name__}{hint}")
    if frame.columns.has_duplicates:
        raise InputError(
            f"{name}: the column {frame.columns[frame.columns.duplicated()][0]} appears twice"
        )
    levels = [level for level in frame.index.names if isinstance(level, str) and level not in frame]
    frame = frame.assign(**{level: frame.index.get_level_values(level) for level in levels})
    # Where labels repeat, errors name a row by its position.
    return frame if frame.index.is_unique else frame.reset_index(drop=True)


def as_file(name: str, frame: pd.DataFrame) -> InputFile:
    # A column of mixed objects has no Parquet type. As text, its cells are read as in a CSV file.
    mixed = {column: "string" for column, dtype in frame.dtypes.items() if dtype.kind == "O"}
    return InputFile(name, frame.astype(mixed).rename(columns=str).to_parquet(index=False))


def _by_label(text: str, frame: pd.DataFrame) -> str:
    """An error's row number as the frame's own label."""
    return re.sub(r"\brow (\d+)", lambda m: f"row {frame.index[int(m[1]) - 1]}", text, count=1)


def _for_frames(text: str) -> str:
    return re.sub(
        r"set timezone under \[nwp\..*\]", "give the column one with .dt.tz_localize", text
    )


@contextmanager
def labelled_rows(frame: pd.DataFrame) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(_for_frames(_by_label(str(error), frame))) from None


def config_of(
    sites: Sequence[Site], weather: object, delay: str | int, sources: Sequence[str] = ()
) -> Config:
    """A configuration of these sites, with `sources` and those that the weather names.

    A neighbour that is not among the sites is taken to be a plant like the site that names it.
    """
    if wrong := [site for site in sites if not isinstance(site, Site)]:
        raise InputError(f"{shown(wrong[0])} is not a sunvane.Site")
    names = [*sources, *(source for site in sites for source in site.sources or ())]
    if weather is not None:
        names += map(
            str, checked_frame("weather", weather).get("source", pd.Series()).dropna().unique()
        )
    # Which models run is an argument here, and a site may name one that only its own file defines.
    sites = [site.model_copy(update={"models": None, "official": None}) for site in sites]
    described = {site.id for site in sites}
    assumed = {
        name: site.model_copy(update={"id": name, "aliases": (), "neighbours": ()})
        for site in sites
        for name in site.neighbours
        if name not in described
    }
    tables = {name: {"delay": delay} for name in names or ["nwp"] * (weather is not None)}
    return validated(Config, {"site": [*sites, *assumed.values()], "nwp": tables})


def with_vendors(config: Config, forecasts: pd.DataFrame, pooled: bool) -> Config:
    """With the vendors that the frame names, and with `combined` official if it is `pooled`."""
    names = forecasts.get("model", pd.Series(["vendor"])).dropna().astype(str).str.strip().unique()
    tables = {
        "verification": {"vendors": list(names)},
        "forecast": {"official": COMBINED} if pooled else {},
    }
    return validated(Config, {"site": config.site, "nwp": config.nwp, **tables})


def take_frames(validator: Validator, frames: Mapping[str, object], on_bad_rows: BadRows) -> None:
    """Check each frame that is given. Rows of other sites than the configuration's are passed over."""
    for name, given in frames.items():
        if given is None:
            continue
        frame, before = checked_frame(name, given), len(validator.refused)
        if missing := [c for c in _REQUIRED_COLUMNS[name] if c not in frame and len(frame)]:
            present = ", ".join(map(str, frame.columns[:20]))
            raise InputError(f"{name}: the column {missing[0]} is missing; it has {present}")
        if "site" in frame and len(frame):
            ids = frame["site"].astype("string").str.strip()
            frame = frame[ids.isin(validator.config.ids) | ids.isna()]
            if frame.empty:
                wanted, present = ", ".join(validator.config.sites), ", ".join(ids.unique()[:10])
                raise InputError(f"{name}: it has no rows of {wanted}; its sites are {present}")
        elif len(frame) and len(validator.config.site) > 1:
            raise InputError(f"{name}: with several sites or neighbours, it needs the column site")
        if len(frame):
            with labelled_rows(frame):
                take(validator, KINDS[name], [as_file(name, frame)], None)
        validator.refused[before:] = [
            refusal._replace(
                origin=_by_label(refusal.origin, frame), reason=_for_frames(refusal.reason)
            )
            for refusal in validator.refused[before:]
        ]
        report_refusals(validator, before, on_bad_rows)


def report_refusals(validator: Validator, since: int, on_bad_rows: BadRows) -> None:
    """Raise or warn of the refusals after the first `since`. An empty run is never an error."""
    if on_bad_rows not in ("error", "warn"):
        raise InputError(f'on_bad_rows must be "error" or "warn", not {shown(on_bad_rows)}')
    refused = validator.refused[since:]
    if on_bad_rows == "error" and (bad := [row for row in refused if row.kind == "input"]):
        raise InputError(
            f"{bad[0].origin}: {bad[0].reason} (bad rows: {len(bad):,}; "
            'on_bad_rows="warn" leaves them out)'
        )
    if refused:
        warn(f"{refused[0].origin}: {refused[0].reason} (left out: {len(refused):,})")


def warn_of_wrong_scale(config: Config, data: Mapping[str, SiteData]) -> None:
    """Flagged readings are left out of fits and scores. So many of them point to a wrong setting."""
    for name in config.sites.keys() & data.keys():
        flags, site = data[name].readings.latest_flags(), config.sites[name]
        implausible = np.count_nonzero(flags & int(Flag.OUT_OF_RANGE | Flag.UNIT))
        if implausible > _MAX_IMPLAUSIBLE * len(flags):
            warn(
                f"{name}: {implausible:,} of {len(flags):,} readings do not fit a capacity of "
                f"{site.capacity:g} {site.unit}, and are flagged. Check the capacity and the unit; "
                "describe a neighbour of another size with a Site of its own"
            )


def read(*paths: FilePath, **options: Any) -> pd.DataFrame:
    r"""Read files of input, in any format that `sunvane read` takes.

    Args:
        *paths: Files, folders or globs. Several are read as one.
        **options: Those of the command, with underscores: `timezone`, `unit`, `column`, `step`,
            `lat`, `lon` and so on. Power is in MW unless `to_unit` says otherwise.

    Returns:
        Readings (`interval_end`, `power`) or weather (`issue_time`, `valid_time` and a column for
        each variable), with times in UTC. Prices, trades and outage messages come with their own
        columns. `attrs["notes"]` lists what was detected and assumed.

    Raises:
        InputError: If a file cannot be read. Rows that cannot be read give an `InputWarning`.

    Examples:
        >>> _ = (path := tmp_path / "export.csv").write_text(
        ...     "Time;Power (kW)\n01.07.2025 12:00;1500,5\n01.07.2025 13:00;1250,0\n"
        ... )
        >>> sunvane.read(path, timezone="Europe/Berlin", date_order="dmy", label="end")
                       interval_end   power
        0 2025-07-01 10:00:00+00:00  1.5005
        1 2025-07-01 11:00:00+00:00  1.2500
    """
    if not paths:
        raise InputError("give the path of a file")
    table, notes, bad_rows = read_files(map(str, paths), **options)
    if bad_rows:
        warn(f"{bad_rows[0]} (left out: {len(bad_rows):,})")
    times = table.columns.intersection(
        [
            "interval_start",
            "interval_end",
            "issue_time",
            "valid_time",
            "start",
            "end",
            "available_at",
        ]
    )
    table = table.assign(**{name: pd.to_datetime(table[name], utc=True) for name in times})
    table = table.reset_index(drop=True)
    table.attrs["notes"] = list(dict.fromkeys(notes))
    return table
