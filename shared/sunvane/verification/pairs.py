"""Pairs stored forecasts with their readings, on the points that the models share."""

import re
from collections import Counter
from dataclasses import dataclass, field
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

_CHUNK_ROWS = 20_000  # bounds the memory that CRPS takes
_END_OF_TIME = 2**62
# A model that would leave the others less than this share of their common points is scored alone.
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

    @property
    def keys(self) -> Ints:
        """A number that identifies each point, and sorts by issue time and then lead."""
        return self.issue * (1 << 24) + (self.valid - self.issue)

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
    """The points that count for one model, in order of issue time and lead."""

    forecasts: Forecasts
    points: pd.DataFrame  # their times, forecasts and `PointLosses`
    excluded: dict[str, int]  # how many points were left out, by reason
    compared: bool  # it has the same points as the other compared models

    def sums(self, *by: str) -> pd.DataFrame:
        """The `SUMS` of the losses, grouped by some columns of `points`."""
        groups = self.points.groupby(list(by))
        losses = PointLosses._make(self.points[name].to_numpy() for name in PointLosses._fields)
        sums = sum_losses(losses, np.asarray(groups.ngroup(), np.int64), groups.ngroups)
        return pd.DataFrame(sums, groups.size().index, SUMS)


def final_readings(readings: ReadingBatch, keep_flagged: bool = True) -> TimeSeries:
    """Each reading's highest revision, however late it came."""
    return readings.as_of(_END_OF_TIME, keep_flagged)


def _points(site: Site, forecasts: Forecasts, measured: Floats) -> pd.DataFrame:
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
        forecast_day=np.ceil(lead / DAY).astype(int),
        day=(forecasts.valid - 1) // DAY,
        month=(forecasts.valid - 1).astype("M8[s]").astype("M8[M]").astype(str),
    )


def _shared_points(keys: dict[str, Ints], min_overlap: float) -> tuple[Ints, set[str]]:
    """The points that the models have in common, and which models those are.

    Models join one by one, starting with the one whose points are the most typical.
    """
    typicality = Counter(
        {
            name: sum(np.isin(points, other).mean() for other in keys.values())
            for name, points in keys.items()
            if len(points)
        }
    )
    shared, names = np.empty(0, np.int64), set[str]()
    for name, _ in typicality.most_common():
        overlap = np.intersect1d(shared, keys[name]) if names else keys[name]
        if len(overlap) and len(overlap) >= min_overlap * len(shared):
            shared, names = overlap, names | {name}
    return shared, names


def score_models(
    results: SiteResults, options: ScoringOptions, min_overlap: float = _MIN_OVERLAP
) -> dict[str, ScoredModel]:
    """Pair each model's forecasts with the readings, and count the points that are left out."""
    site, models, records = results
    readings = final_readings(records.readings)
    usable = final_readings(records.readings, options.keep_flagged)
    counted, excluded = {}, dict[str, dict[str, int]]()
    for name, forecasts in models.items():
        reasons = {
            "no reading": np.isnan(readings.at(forecasts.valid)),
            "flagged": np.isnan(usable.at(forecasts.valid)),
            **excluded_times(site, forecasts.valid, options),
        }
        keep, excluded[name] = np.ones(len(forecasts.valid), bool), {}
        for reason, applies in reasons.items():
            excluded[name][reason] = int((keep & applies).sum())
            keep &= ~applies
        counted[name] = np.flatnonzero(keep)
    keys = {name: models[name].keys[rows] for name, rows in counted.items()}
    shared, compared = _shared_points(keys, min_overlap)
    scored = {}
    for name, rows in counted.items():
        order = np.argsort(keys[name])
        kept = rows[order][np.isin(keys[name][order], shared) | (name not in compared)]
        excluded[name]["not forecast by every model"] = len(rows) - len(kept)
        forecasts = models[name].take(kept)
        points = _points(site, forecasts, usable.at(forecasts.valid))
        scored[name] = ScoredModel(forecasts, points, excluded[name], name in compared)
    return scored
