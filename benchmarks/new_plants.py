"""The first four weeks of plants that join a fleet, on the public data sets.

The new plants' earlier readings are removed, and points are counted as in `targets`.
Run as `python benchmarks/new_plants.py OUT [DATA_SET ...]`.
"""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from targets import DATA, Trial, figures


@dataclass(frozen=True)
class NewPlants:
    data: str
    sites: tuple[str, ...]
    start: str
    horizon: str

    @property
    def trial(self) -> Trial:
        end = str((pd.Timestamp(self.start) + pd.Timedelta(days=28)).date())
        return Trial(self.data, self.start, end, "weekly", self.horizon)

    def run(self, out: Path) -> pd.DataFrame:
        """Run the backtest of `blend`, and return the points that count."""
        out.mkdir(parents=True, exist_ok=True)
        readings = pd.read_csv(DATA / self.data / "readings.csv.gz", dtype=str)
        removed = readings["site"].isin(self.sites) & (readings["interval_end"] < self.start)
        readings[~removed].to_csv(out / "readings.csv", index=False)
        command = [sys.executable, "-m", "sunvane_services", "backtest"]
        command += [str(DATA / self.data / "sunvane.toml"), "--sites", ",".join(self.sites)]
        command += ["--from", self.start, "--to", self.trial.end, "--refit", "weekly"]
        command += ["--horizon", self.horizon, "--quantiles", "99", "--models", "blend"]
        command += ["--readings", str(out / "readings.csv"), "--out", str(out)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return self.trial.points(out)


TRIALS = {
    trial.data: trial
    for trial in (
        NewPlants("gefcom2014-wind", ("wind-01", "wind-03", "wind-09"), "2013-03-01", "24h"),
        NewPlants("gefcom2012-wind", ("farm-1", "farm-3"), "2010-11-01", "48h"),
        NewPlants("gefcom2014-solar", ("solar-1",), "2014-03-01", "24h"),
        NewPlants("pvod", ("station01",), "2019-03-01", "36h"),
    )
}

if __name__ == "__main__":
    for name in sys.argv[2:] or TRIALS:
        points = TRIALS[name].run(Path(sys.argv[1], name))
        print(name, figures(points)[["n", "pinball", "coverage"]], sep="\n", flush=True)
