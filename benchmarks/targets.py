"""The accuracy targets on the public data sets, counted from a backtest's `forecasts.parquet`.

Every reading counts, flagged or not, at the leads that the data set's runs hold. CRPS here is twice
the mean pinball loss over 99 levels.
"""

import re
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from sunvane import scores
from sunvane.config import load_config
from sunvane.core import sun

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
PERCENTS = np.arange(1, 100)
QUANTILES = [f"q{percent:02d}" for percent in PERCENTS]


@dataclass(frozen=True)
class Trial:
    data: str
    start: str
    end: str
    refit: str = "monthly"
    horizon: str = "72h"
    readings: str = "readings.csv.gz"
    issue: str = "runs"
    delay: str = "0h"
    preset: str = "full"
    portfolio: bool = False  # of all its sites, under the id "all"

    @property
    def kind(self) -> str:
        return load_config(DATA / self.data / "sunvane.toml").site[0].kind

    def run(self, models: list[str], out: Path) -> pd.DataFrame:
        """Run the backtest, and return the points that count, as shares of capacity."""
        text = f'preset = "{self.preset}"\n' + (DATA / self.data / "sunvane.toml").read_text()
        text = re.sub(r'"(\w+\.csv\.gz)"', lambda name: f"'{DATA / self.data / name[1]}'", text)
        if self.portfolio and "blend" in models:
            members = list(load_config(DATA / self.data / "sunvane.toml").sites)
            text += f'\n[[portfolio]]\nid = "all"\nsites = {members}\n'
        out.mkdir(parents=True, exist_ok=True)
        (config := out / "sunvane.toml").write_text(text.replace('"0h"', f'"{self.delay}"'))
        command = [sys.executable, "-m", "sunvane_services", "backtest", str(config)]
        command += ["--from", self.start, "--to", self.end, "--refit", self.refit]
        command += ["--horizon", self.horizon, "--quantiles", "99", "--models", ",".join(models)]
        command += ["--readings", str(DATA / self.data / self.readings), "--issue", self.issue]
        subprocess.run([*command, "--out", str(out)], check=True, stdout=subprocess.DEVNULL)
        return self.points(out)

    def points(self, out: Path) -> pd.DataFrame:
        times = ["issue_time", "valid_time"]
        runs = pd.read_csv(DATA / self.data / "nwp.csv.gz", parse_dates=times)
        if self.data == "catania":
            runs = runs[runs["sun_elevation"] > 0]
        if self.data == "gefcom2012-wind" and self.start >= "2011":
            since = runs["issue_time"] - pd.Timestamp("2011-01-01", tz="UTC")
            runs = runs[since % pd.Timedelta(hours=84) == pd.Timedelta(0)]
        readings = pd.read_csv(DATA / self.data / "readings.csv.gz", parse_dates=["interval_end"])
        points = pd.read_parquet(out / "forecasts.parquet")
        if self.issue == "runs":
            runs["issue_time"] += pd.Timedelta(self.delay)
            points = points.merge(runs[["site", *times]])
        points = points.merge(readings.rename(columns={"interval_end": "valid_time"}))
        sites = load_config(DATA / self.data / "sunvane.toml").sites
        capacity = points["site"].map({name: site.capacity for name, site in sites.items()})
        values = points[["power", "mean", *QUANTILES]].div(capacity, axis=0)
        daylight = pd.Series(True, points.index)
        for name, own in points.groupby("site"):
            ends = own["valid_time"].dt.as_unit("s").astype("int64").to_numpy()
            daylight[own.index] = sun.scored_hours(sites[name], ends)
        return pd.concat([points[["site", "model", *times]], values], axis=1).assign(
            daylight=daylight
        )


CATANIA = Trial("catania", "2011-01-01", "2012-01-01", refit="weekly")
GEFCOM2012 = Trial("gefcom2012-wind", "2011-01-01", "2012-06-27", refit="quarterly", horizon="48h")
_MONTHLY = {"horizon": "24h", "readings": "readings-monthly.csv.gz"}
TRIALS = {
    "wind-2014": Trial("gefcom2014-wind", "2013-01-01", "2014-01-01", portfolio=True, **_MONTHLY),
    "solar-2014": Trial("gefcom2014-solar", "2013-07-01", "2014-07-01", **_MONTHLY),
    "catania": Trial("catania", "2011-01-01", "2012-01-01"),
    "wind-2012": GEFCOM2012,
    "pvod": Trial("pvod", "2019-01-01", "2019-06-14", horizon="36h"),
    "wind-2012-hourly": Trial(
        "gefcom2012-wind", "2010-10-01", "2011-01-01", horizon="6h", issue="1h"
    ),
    "wind-2012-delayed": replace(GEFCOM2012, delay="6h"),
    "catania-delayed": Trial("catania", "2011-01-01", "2012-01-01", delay="6h"),
}
TRIALS |= {
    f"{name}-light": replace(TRIALS[name], preset="light", portfolio=False)
    for name in ("wind-2014", "solar-2014")
}


def coverage(measured: np.ndarray, quantiles: np.ndarray) -> float:
    """Of the 80% interval. A reading that ties with an edge, as 0 often does, is shared among the ties."""
    below, upto = (
        test(quantiles, measured[:, None]).sum(axis=1) for test in (np.less, np.less_equal)
    )
    inside = np.maximum(np.minimum(upto, 89) - np.maximum(below, 10) + 1, 0)
    return np.mean(inside / (upto - below + 1))


def figures(points: pd.DataFrame) -> pd.DataFrame:
    """One row for each model."""
    rows = {}
    for model, own in points.groupby("model", sort=False):
        measured, mean = own["power"].to_numpy(), own["mean"].to_numpy()
        quantiles = own[QUANTILES].to_numpy()
        quantiles = np.where(np.isnan(quantiles), mean[:, None], quantiles)
        pinball = scores.pinball(measured=measured, quantiles=quantiles, levels=PERCENTS / 100)
        day = own["daylight"].to_numpy()
        # With costs of 3 to 1 either way, the best bid is the 25% or the 75% quantile.
        costs = {
            f"cost {long}:{short}": np.divide(
                *(
                    np.maximum(long * (measured - bid), short * (bid - measured)).sum()
                    for bid in (quantiles[:, 25 * long - 1], quantiles[:, 49])
                )
            )
            for long, short in ((1, 3), (3, 1))
        }
        rows[model] = {
            **costs,
            "coverage": coverage(measured[day], quantiles[day]),
            "n": len(own),
            "pinball": pinball,
            "rmse": scores.rmse(measured=measured, forecast=mean),
            "crps/mean": 2 * pinball / measured.mean(),
            "mae/mean": scores.mae(measured=measured, forecast=quantiles[:, 49]) / measured.mean(),
        }
    return pd.DataFrame(rows).T


def rmse_by_lead(points: pd.DataFrame) -> pd.DataFrame:
    """For leads of 1 to 6 hours."""
    hours = (points["valid_time"] - points["issue_time"]) / pd.Timedelta(hours=1)
    squared = ((points["power"] - points["mean"]) ** 2).groupby([points["model"], hours]).mean()
    return (squared.unstack().reindex(columns=range(1, 7)) ** 0.5).add_prefix("rmse ")
