"""Vendors' forecasts, in the layout of `forecasts.parquet`."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sunvane.config import Config
from sunvane.core.arrays import Ints
from sunvane.core.errors import InputError, require_known, shown
from sunvane.core.site import STEPS, Site
from sunvane.core.times import DAY, HORIZON, MINUTE, iso
from sunvane.ingest.entsoe_forecasts import forecast_rows
from sunvane.messages import Fallback, Forecast
from sunvane.messages.tables import seconds, time_column
from sunvane.models.forecast_arrays import averaged
from sunvane.readers.cells import number
from sunvane.readers.content import check_rows, unpack, unpack_all
from sunvane.readers.market_documents import MAX_INTERVALS, is_document
from sunvane.readers.table import Row, Table, read_table, time_in

_TIMES = ("issue_time", "valid_time")
_LONGEST_LEAD = 16 * DAY
_CLOCK_SKEW = 300  # seconds that a vendor's clock may be ahead
_VALUE_COLUMN = re.compile(r"mean|q\d\d")


def _steps(row: Row) -> list[Row]:
    """A whole forecast in one object, as rows."""
    if not isinstance(times := row.get("valid_time"), list):
        return [row]
    quantiles = row.get("quantiles") or {}
    columns = {
        "mean": row.get("mean") or [None] * len(times),
        **(quantiles if isinstance(quantiles, dict) else {"quantiles": None}),
    }
    for name, cells in columns.items():
        if not isinstance(cells, list) or len(cells) != len(times):
            raise InputError(f"{shown(name)} needs a list with a value for each valid_time")
    if isinstance(labels := row.get("fallback"), list) and len(labels) == len(times):
        columns["fallback"] = labels
    return [
        {**row, "valid_time": time, **{n: cells[i] for n, cells in columns.items()}}
        for i, time in enumerate(times)
    ]


def _documents(config: Config, data: bytes, limit: int) -> Table | None:
    """The rows of ENTSO-E's document, or of a zip of them. None for any other format."""
    files = unpack_all(data, limit).values()
    if not all(map(is_document, files)):
        return None
    rows: list[Row] = []
    for document in files:
        rows += forecast_rows(config, document)
        if len(rows) > MAX_INTERVALS:
            raise InputError(f"more than the limit of {MAX_INTERVALS:,} steps; send it in parts")
    return Table(rows[0], ((f"the step ending {row['valid_time']}", row, row) for row in rows))


def _parsed(config: Config, data: bytes, limit: int, model: str) -> pa.Table:
    table = _documents(config, data, limit) or read_table(data, [(n,) for n in _TIMES], limit)
    rows: list[dict[str, Any]] = []
    only_site = config.site[0].id if len(config.site) == 1 else ""
    for place, item, _ in table.rows:
        try:
            if isinstance(item, str):
                raise InputError(item)
            for row in _steps(item):
                site = str(row.get("site") or only_site).strip()
                require_known("site", site := config.ids.get(site, site), config.subjects)
                zone = config.subjects[site].timezone
                rows.append(
                    {"site": site, "model": str(row.get("model") or model).strip()}
                    | {name: time_in(row, name, zone, "timezone on the site") for name in _TIMES}
                    | {"fallback": str(row.get("fallback") or "").strip()}
                    | {
                        n: number(cell, table.decimal)
                        for n, cell in row.items()
                        if _VALUE_COLUMN.fullmatch(n)
                    }
                )
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    names = dict.fromkeys(name for row in rows for name in row)
    kinds = dict.fromkeys(("site", "model", "fallback"), pa.string())
    return pa.table(
        {
            n: time_column([r[n] for r in rows])
            if n in _TIMES
            else pa.array([r.get(n) for r in rows], kinds.get(n, pa.float64()))
            for n in names
        }
    )


def _typed_parquet(data: bytes) -> pa.Table | None:
    """Parquet that already has the right types, which spares parsing each cell."""
    import pyarrow.parquet as pq

    try:
        table = pq.read_table(pa.BufferReader(data))
        values = [n for n in table.column_names if _VALUE_COLUMN.fullmatch(n)]
        kept = table.select(["site", "model", *_TIMES, *values])
        if all(getattr(kept[n].type, "tz", None) for n in _TIMES) and not any(
            kept[n].null_count for n in kept.column_names[:4]
        ):
            kinds = [pa.string()] * 2 + [time_column([]).type] * 2 + [pa.float64()] * len(values)
            labels = table["fallback"] if "fallback" in table.column_names else pa.nulls(len(table))
            kept = kept.cast(pa.schema(zip(kept.column_names, kinds, strict=True)))
            return kept.append_column("fallback", labels.cast(pa.string()))
    except (pa.ArrowException, KeyError, OSError):
        pass
    return None


def read_forecasts(
    config: Config, data: bytes, limit: int, model: str
) -> dict[tuple[str, str], pa.Table]:
    """By site and model, checked. `model` names the rows that give none."""
    data = unpack(data, limit)
    typed = _typed_parquet(data) if data[:4] == b"PAR1" else None
    table = typed or _parsed(config, data, limit, model)
    if not len(table):
        raise InputError("it holds no forecasts")
    keys = ["site", "model"]
    groups = table.select(keys).to_pandas().groupby(keys, sort=False).indices
    tables = {}
    for (given, name), rows in groups.items():
        site = config.ids.get(given, given)
        if (site, name) in tables:
            raise InputError(f"{shown(name)} has rows for {shown(site)} under two of its ids")
        require_known("site", site, config.subjects)
        try:
            steps, step = table.take(rows), config.subjects[site].step
            checked = _checked(steps.drop_columns("fallback"), step)
            tables[site, name] = _with_fallbacks(checked, steps, step)
        except InputError as error:
            raise InputError(f"{shown(name)} at {shown(site)}: {error}") from None
    return {key: forecasts for key, forecasts in tables.items() if len(forecasts)}


def _with_fallbacks(table: pa.Table, given: pa.Table, step: int) -> pa.Table:
    """Each step gets the fallback label of a `given` row within it, if that is one of Sunvane's."""
    labelled = given.filter(pc.is_in(given["fallback"], pa.array(map(str, Fallback))))
    if not len(labelled):
        return table
    issue, valid = (seconds(labelled, name) for name in _TIMES)
    steps = zip(issue.tolist(), (-(-valid // step) * step).tolist(), strict=True)
    labels = dict(zip(steps, labelled["fallback"].to_pylist(), strict=True))
    steps = zip(*(seconds(table, name).tolist() for name in _TIMES), strict=True)
    return table.append_column("fallback", pa.array(map(labels.get, steps), pa.string()))


def _checked(table: pa.Table, step: int) -> pa.Table:
    """In order of time, with a mean, and without rows that have no values."""
    table = table.sort_by([(name, "ascending") for name in _TIMES])
    issue, valid = (seconds(table, name) for name in _TIMES)
    columns = {n: table[n].to_numpy() for n in sorted(table.column_names[4:])}
    columns = {name: column for name, column in columns.items() if not np.isnan(column).all()}
    if not columns or "q00" in columns:
        raise InputError("it needs a column mean, or quantile columns from q01 to q99")
    values = np.column_stack(list(columns.values()))
    quantiles, blank = values[:, int("mean" in columns) :], np.isnan(values).all(axis=1)
    repeated = np.append(False, (np.diff(issue) == 0) & (np.diff(valid) == 0))
    same = np.append(False, np.isclose(values[1:], values[:-1], 0, 0, True).all(axis=1))
    own_step = _other_step(issue, valid, step)
    faults = {
        "its valid_time does not follow its issue_time, by up to 16 days": (valid <= issue)
        | (valid > issue + _LONGEST_LEAD),
        "its valid_time is not the end of one of the site's steps": valid % (own_step or step) != 0,
        "it appears twice, with different values": repeated & ~same,
        "some of its values are missing or beyond 1e15": ~(np.abs(values) <= 1e15).all(axis=1)
        & ~blank,
        "its quantiles cross": (np.diff(quantiles, axis=1) < 0).any(axis=1),
    }
    for reason, wrong in faults.items():
        if wrong.any():
            row = wrong.argmax()
            raise InputError(
                f"the row issued {iso(int(issue[row]))} for {iso(int(valid[row]))}: {reason}"
            )
    if "mean" not in columns:
        levels = np.array([int(name[1:]) for name in columns]) / 100
        columns["mean"] = quantiles @ np.diff([0, *(levels[1:] + levels[:-1]) / 2, 1])
    table = pa.table({**{name: table[name] for name in _TIMES}, **columns})
    table = table.filter(~blank & ~repeated)
    return _on_site_steps(table, own_step, step) if own_step and len(table) else table


def _other_step(issue: Ints, valid: Ints, step: int) -> int | None:
    """The spacing of the valid times, if it is a regular one that does not end on the site's steps."""
    gaps = np.diff(valid)[(np.diff(issue) == 0) & (np.diff(valid) > 0)]
    spacing = int(gaps.min()) if len(gaps) else step
    return spacing if spacing in STEPS and spacing % step else None


def _on_site_steps(table: pa.Table, own_step: int, step: int) -> pa.Table:
    """Means over the site's steps. One that is only partly covered is left out."""
    issue, valid = (seconds(table, name) for name in _TIMES)
    names = table.column_names[2:]
    values, parts = np.column_stack([table[name].to_numpy() for name in names]), []
    for rows in np.split(np.arange(len(issue)), np.flatnonzero(np.diff(issue)) + 1):
        ends = np.unique(-(-valid[rows] // step) * step)
        ends = np.union1d(ends, ends - step)
        ends = ends[ends > issue[rows[0]]]
        cells = ends[:, None] - np.arange(0, step, 5 * MINUTE)
        whole = np.isin(-(-cells // own_step) * own_step, valid[rows]).all(axis=1)
        means = averaged(valid[rows], values[rows], own_step, ends, step)[whole]
        times = [time_column(np.full(len(means), issue[rows[0]])), time_column(ends[whole])]
        parts.append(pa.table([*times, *means.T], names=[*_TIMES, *names]))
    return pa.concat_tables(parts)


def live_forecasts(
    config: Config, data: bytes, limit: int, vendor: str | None, received: int | None
) -> list[Forecast]:
    """The forecasts as messages, without the steps that had ended when they were `received`."""
    check_rows(unpack(data, limit))
    if not (messages := vendor_forecasts(config, data, limit, vendor, received)):
        raise InputError(
            "none of its steps is both still to come and within 72 h of its issue time"
        )
    return messages


def vendor_forecasts(
    config: Config, data: bytes, limit: int, vendor: str | None = None, received: int | None = None
) -> list[Forecast]:
    """A message for each site or portfolio, vendor and issue time, out to 72 hours."""
    vendors = config.verification.vendors
    usual, messages = vendor or (vendors[0] if len(vendors) == 1 else ""), []
    for (name, model), table in read_forecasts(config, data, limit, usual).items():
        require_known("vendor (in verification.vendors)", model, dict.fromkeys(vendors))
        issues, valid = (seconds(table, column) for column in _TIMES)
        if received and issues.max() > received + _CLOCK_SKEW:
            raise InputError(f"issue_time {iso(int(issues.max()))} is in the future")
        by_issue = defaultdict(list)
        for row in np.flatnonzero((valid <= issues + HORIZON) & (valid > (received or 0))).tolist():
            by_issue[int(issues[row])].append(row)
        for issue, rows in by_issue.items():
            messages.append(_message(config.subjects[name], model, issue, table.take(rows)))
    return messages


def _message(site: Site, model: str, issue: int, steps: pa.Table) -> Forecast:
    quantiles = steps.select([n for n in steps.column_names if n.startswith("q")]).to_pydict()
    return Forecast(
        site=site.id,
        model=model,
        model_version=None,
        issue_time=issue,
        unit=site.unit,
        step_seconds=site.step,
        weather_source=None,
        weather_run=None,
        weather_age_seconds=None,
        valid_time=seconds(steps, "valid_time").tolist(),
        mean=steps["mean"].to_pylist(),
        quantiles=quantiles,
        delivered_mean=steps["mean"].to_pylist(),
        delivered_quantiles=None,
        fallback=[None] * len(steps),
    )
