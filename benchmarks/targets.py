"""The accuracy targets on the public data sets, counted from a backtest's `forecasts.parquet`.

Every reading counts, flagged or not, at the leads that the data set's runs hold. CRPS here is twice
the mean pinball loss over 99 levels.
"""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from sunvane import scores
from sunvane.config import load_config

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
    options: tuple[str, ...] = ()

    def run(self, models: list[str], out: Path) -> pd.DataFrame:
        """Run the backtest, and return the points that count, as shares of capacity."""
        config = DATA / self.data / "sunvane.toml"
        command = [sys.executable, "-m", "sunvane_services", "backtest", str(config)]
        command += ["--from", self.start, "--to", self.end, "--refit", self.refit]
        command += ["--horizon", self.horizon, "--quantiles", "99", "--models", ",".join(models)]
        subprocess.run([*command, *self.options, "--out", str(out)], check=True)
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
        points = pd.read_parquet(out / "forecasts.parquet").merge(runs[["site", *times]])
        points = points.merge(readings.rename(columns={"interval_end": "valid_time"}))
        sites = load_config(DATA / self.data / "sunvane.toml").sites
        capacity = points["site"].map({name: site.capacity for name, site in sites.items()})
        values = points[["power", "mean", *QUANTILES]].div(capacity, axis=0)
        return pd.concat([points[["site", "model", *times]], values], axis=1)


CATANIA = Trial("catania", "2011-01-01", "2012-01-01", refit="weekly")
GEFCOM2012 = Trial("gefcom2012-wind", "2011-01-01", "2012-06-27", refit="quarterly", horizon="48h")


def figures(points: pd.DataFrame) -> pd.DataFrame:
    """One row for each model."""
    rows = {}
    for model, own in points.groupby("model", sort=False):
        measured, mean = own["power"].to_numpy(), own["mean"].to_numpy()
        quantiles = own[QUANTILES].to_numpy()
        quantiles = np.where(np.isnan(quantiles), mean[:, None], quantiles)
        pinball = scores.pinball(measured=measured, quantiles=quantiles, levels=PERCENTS / 100)
        rows[model] = {
            "n": len(own),
            "pinball": pinball,
            "rmse": scores.rmse(measured=measured, forecast=mean),
            "crps/mean": 2 * pinball / measured.mean(),
            "mae/mean": scores.mae(measured=measured, forecast=quantiles[:, 49]) / measured.mean(),
        }
    return pd.DataFrame(rows).T
