"""Weather sources against what a site measures, as in Perez et al. (2013)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sunvane import scores
from sunvane.core import sun
from sunvane.core.arrays import Floats, Ints
from sunvane.core.site import Site
from sunvane.core.times import DAY
from sunvane.ingest.survey import plausible_ghi
from sunvane.models.features import predictors
from sunvane.models.history import SiteData, TimeSeries


def _persistence(site: Site, name: str, measured: TimeSeries, issue: Ints, valid: Ints) -> Floats:
    """The mean of the day before the run; for irradiance, that day's clear-sky index."""

    def sky(times: Ints) -> Floats:
        return sun.clear_sky(site, times) if name == "ghi" else np.ones(len(times))

    first, last = (np.searchsorted(measured.time, t, "right") for t in (issue - DAY, issue))
    had, could = (
        np.append(0, np.cumsum(values)) for values in (measured.power, sky(measured.time))
    )
    return np.asarray(
        sky(valid)
        * (had[last] - had[first])
        / np.where(could[last] > could[first], could[last] - could[first], np.nan)
    )


def _forecasts(site: Site, records: SiteData, name: str, start: int, end: int) -> pd.DataFrame:
    frames = [
        pd.DataFrame(
            {
                "source": run.source,
                "issue": run.issue_time,
                "valid": run.valid,
                "value": columns[name],
            }
        )
        for run in records.runs
        if start <= run.available_at <= end
        and name in (columns := predictors(site, run.valid, run.values))
    ]
    return pd.concat(frames).dropna() if frames else pd.DataFrame()


def source_scores(site: Site, records: SiteData, start: int, end: int) -> Iterator[dict[str, Any]]:
    """By forecast day, on the points that all sources share. Relative scores are over the measured mean."""
    for name in records.ledger.measured:
        if not (name == "ghi" and site.kind == "solar") and not name.startswith("speed_"):
            continue
        measured, found = records.ledger.weather(name), _forecasts(site, records, name, start, end)
        if name == "ghi":
            keep = plausible_ghi(site, measured.time, measured.power) & sun.scored_hours(
                site, measured.time
            )
            measured = TimeSeries(measured.time[keep], measured.power[keep])
        if found.empty or not len(measured):
            continue
        found["forecast_day"] = -((found["issue"] - found["valid"]) // DAY)
        for day, part in found[found["forecast_day"].between(1, 3)].groupby("forecast_day"):
            table = part.pivot_table("value", "valid", "source", "last").dropna()
            table = table[np.isfinite(measured.at(table.index.to_numpy()))]
            if table.empty:
                continue
            valid, issue = (
                table.index.to_numpy(),
                part.groupby("valid")["issue"].max()[table.index].to_numpy(),
            )
            y, reference = measured.at(valid), _persistence(site, name, measured, issue, valid)
            columns = {str(source): table[source].to_numpy() for source in table}
            if len(columns) > 1:
                columns["average of sources"] = table.mean(axis=1).to_numpy()
            for source, forecast in (columns | {"persistence": reference}).items():
                relative = {
                    f"relative_{score.__name__}": scores.normalised(
                        score=score(measured=y, forecast=forecast), by=y.mean()
                    )
                    for score in (scores.rmse, scores.mae, scores.mbe)
                }
                yield {
                    "variable": name,
                    "source": source,
                    "forecast_day": day,
                    "n": int(np.isfinite(forecast).sum()),
                    **relative,
                    "ksi": scores.ksi(measured=y, forecast=forecast),
                    "mse_skill": scores.mse_skill(
                        measured=y, forecast=forecast, reference=reference
                    ),
                }
