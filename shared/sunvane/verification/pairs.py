"""Pairs stored forecasts with their readings, on the points that the models share."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import orjson
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sunvane.core.arrays import Floats, Ints, Mask
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR
from sunvane.messages import Fallback, InputWeight
from sunvane.messages.tables import seconds
from sunvane.models.history import ReadingBatch, SiteData, TimeSeries
from sunvane.scores.calibration import width_each
from sunvane.scores.quantile import median_each
from sunvane.verification.aggregation import (
    SUMS,
    PointLosses,
    ScoringOptions,
    excluded_times,
    point_losses,
    sum_losses,
)
from sunvane.verification.moments import Schedule, SharedPoints, shared_points

_CHUNK_ROWS = 20_000  # bounds the memory that CRPS takes
_END_OF_TIME = 2**62
# A model that would leave the others less than this share of their steps and leads is scored alone.
_MIN_OVERLAP = 0.25


def _weights_in(table: pa.Table) -> list[InputWeight]:
    if "details" not in table.column_names:
        return []
    pooled = table["details"].filter(pc.match_substring(table["details"], '"weights":[{'))
    return [
        InputWeight(**row) for text in pooled.to_pylist() for row in orjson.loads(text)["weights"]
    ]


@dataclass(frozen=True)
class Forecasts:
    """One model's forecasts for one site, a row for each step."""

    issue: Ints
    valid: Ints
    mean: Floats
    levels: Floats  # empty for a point forecast
    quantiles: Floats
    fallback: Mask
    weights: list[InputWeight] = field(default_factory=list)  # of every `combined` forecast in turn

    @classmethod
    def of(cls, table: pa.Table) -> "Forecasts":
        """From a table with the columns of `forecasts.parquet`."""
        names = sorted(
            name
            for name in table.column_names
            if re.fullmatch(r"q\d\d", name) and table[name].null_count < len(table)
        )
        quantiles = np.array([table[name].to_numpy() for name in names], dtype=np.float64)
        fallback = np.zeros(len(table), bool)
        if "fallback" in table.column_names:  # the fleet model is labelled, but is no fault
            labels = table["fallback"].to_pandas()
            fallback = (labels.notna() & (labels != Fallback.FLEET_MODEL)).to_numpy(bool)
        return cls(
            seconds(table, "issue_time"),
            seconds(table, "valid_time"),
            table["mean"].to_numpy(),
            np.array([int(name[1:]) / 100 for name in names]),
            quantiles.reshape(len(names), len(table)).T,
            fallback,
            _weights_in(table),
        )

    def take(self, rows: Ints) -> "Forecasts":
        columns = self.issue[rows], self.valid[rows], self.mean[rows]
        return Forecasts(*columns, self.levels, self.quantiles[rows], self.fallback[rows])


class SiteResults(NamedTuple):
    """A site's forecasts by model, and the readings and weather runs to score them with."""

    site: Site
    models: dict[str, Forecasts]
    records: SiteData

    @classmethod
    def of(cls, site: Site, tables: dict[str, pa.Table], records: SiteData) -> "SiteResults":
        models = {name: Forecasts.of(table) for name, table in tables.items() if len(table)}
        return cls(site, models, records)


@dataclass(frozen=True)
class ScoredModel:
    """The points that count for one model, in order of moment and lead."""

    forecasts: Forecasts  # a row for each point; `issue` is the moment as of which it is scored
    points: pd.DataFrame  # their times, forecasts and `PointLosses`
    excluded: dict[str, int]  # how many forecast steps were left out, by reason
    compared: bool  # it has the same points as the other compared models
    scorable: int  # how many forecast steps have a reading that counts

    def sums(self, *by: "str | pd.Series[bool]") -> pd.DataFrame:
        """The `SUMS` of the losses, grouped by some columns of `points`."""
        groups = self.points.groupby(list(by))
        losses = PointLosses._make(self.points[name].to_numpy() for name in PointLosses._fields)
        sums = sum_losses(losses, np.asarray(groups.ngroup(), np.int64), groups.ngroups)
        return pd.DataFrame(sums, groups.size().index, SUMS)


def final_readings(readings: ReadingBatch, keep_flagged: bool = True) -> TimeSeries:
    """Each reading's highest revision, however late it came."""
    return readings.as_of(_END_OF_TIME, keep_flagged)


def _points(site: Site, forecasts: Forecasts, measured: Floats, issued: Ints) -> pd.DataFrame:
    chunks, levels = [], forecasts.levels
    for rows in np.array_split(np.arange(len(measured)), len(measured) // _CHUNK_ROWS + 1):
        mean, quantiles = forecasts.mean[rows], forecasts.quantiles[rows]
        losses = point_losses(measured[rows], mean, quantiles, levels)
        median, width = median_each(mean, quantiles, levels), width_each(quantiles, levels)
        chunks.append(np.stack([*losses, median, width]))
    columns = [*PointLosses._fields, "median", "width"]
    lead = np.ceil((forecasts.valid - forecasts.issue) / site.step) * site.step
    return pd.DataFrame(np.hstack(chunks).T, columns=columns).assign(
        mean=forecasts.mean,
        valid=forecasts.valid,
        lead_hours=lead / HOUR,
        age_hours=(forecasts.issue - issued) / HOUR,
        forecast_day=np.ceil(lead / DAY).astype(int),
        day=(forecasts.valid - 1) // DAY,
        month=(forecasts.valid - 1).astype("M8[s]").astype("M8[M]").astype(str),
    )


def _comparable(
    models: dict[str, Forecasts], counted: dict[str, Mask], min_overlap: float
) -> dict[str, tuple[Ints, Ints]]:
    """For the models that can be compared: the moments of their shared points, and their rows.

    Models join one by one, starting with the one whose period and reach are the most typical.
    """

    def shared(names: list[str]) -> SharedPoints:
        points = shared_points([Schedule(models[n].issue, models[n].valid) for n in names])
        keep = counted[names[0]][points.rows[0]]
        return SharedPoints(points.moment[keep], points.valid[keep], [r[keep] for r in points.rows])

    def breadth(points: SharedPoints) -> int:
        """Steps times leads, which does not depend on how often forecasts are issued."""
        return len(np.unique(points.valid)) * int((points.valid - points.moment).max(initial=0))

    def likeness(a: str, b: str) -> float:
        both = len(np.intersect1d(steps[a], steps[b], True)) * min(reach[a], reach[b])
        return both / (len(steps[a]) * reach[a] + len(steps[b]) * reach[b] - both)

    if not (steps := {n: np.unique(m.valid[counted[n]]) for n, m in models.items()}):
        return {}
    reach = {n: int((m.valid - m.issue)[counted[n]].max()) for n, m in models.items()}
    size = {name: len(steps[name]) * reach[name] for name in models}
    typicality = {name: round(sum(likeness(name, other) for other in models), 6) for name in models}
    first, *others = sorted(models, key=lambda name: (-typicality[name], -size[name]))
    least, names = max(min_overlap * size[first], 1), [first, *others]
    if breadth(points := shared(names)) < least:
        points = shared(names := [first])
        for name in others:
            if breadth(joined := shared([*names, name])) >= least:
                points, names = joined, [*names, name]
    return {name: (points.moment, rows) for name, rows in zip(names, points.rows, strict=True)}


def score_models(
    results: SiteResults,
    options: ScoringOptions,
    min_overlap: float = _MIN_OVERLAP,
    alone: Collection[str] = (),
) -> dict[str, ScoredModel]:
    """Pair each model's forecasts with the readings, and count the steps that are left out.

    The models named in `alone` are scored on their own points, and compared with no other.
    """
    site, models, records = results
    readings = final_readings(records.readings)
    usable = final_readings(records.readings, options.keep_flagged)
    counted, excluded = dict[str, Mask](), dict[str, dict[str, int]]()
    for name, forecasts in models.items():
        reasons = {
            "no reading": np.isnan(readings.at(forecasts.valid)),
            "flagged": np.isnan(usable.at(forecasts.valid)),
            **excluded_times(site, forecasts.valid, options),
        }
        counted[name], excluded[name] = np.ones(len(forecasts.valid), bool), {}
        for reason, applies in reasons.items():
            excluded[name][reason] = int((counted[name] & applies).sum())
            counted[name] &= ~applies
    rivals = {n: model for n, model in models.items() if counted[n].any() and n not in alone}
    compared, scored = _comparable(rivals, counted, min_overlap), {}
    for name, model in models.items():
        if name in compared:
            moment, rows = compared[name]
        else:
            order = np.lexsort((model.valid, model.issue))
            moment = model.issue[rows := order[counted[name][order]]]
        scorable = int(counted[name].sum())
        excluded[name]["not forecast by every model"] = scorable - len(np.unique(rows))
        forecasts = replace(model.take(rows), issue=moment)
        points = _points(site, forecasts, usable.at(forecasts.valid), model.issue[rows])
        scored[name] = ScoredModel(forecasts, points, excluded[name], name in compared, scorable)
    return scored
