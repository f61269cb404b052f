"""Backtests every model on the public data sets, and prints the tables in docs/accuracy.md.

Each backtest's figures are kept under --out, so a run that was stopped goes on where it was. They
are kept for one state of the code: after any change to it, everything is measured again.
"""

import argparse
import hashlib
import json
import shutil
from importlib.metadata import distributions
from pathlib import Path

import pandas as pd
from portfolio import portfolio_figures
from targets import DATA, TRIALS, Trial, figures, rmse_by_lead

import sunvane
import sunvane_services
from sunvane.core.processes import one_thread
from sunvane.models import names_for

COLUMNS = {
    "wind-2014": [("pinball", ".5f")],
    "solar-2014": [("pinball", ".5f")],
    "catania": [("crps/mean", ".2%"), ("mae/mean", ".2%")],
    "wind-2012": [("pinball", ".4f")],
    "pvod": [("pinball", ".4f")],
}


def fingerprint() -> str:
    """Of all that a figure depends on: the source that runs, the libraries and the data."""
    packages = [Path(own.__file__).parent for own in (sunvane, sunvane_services)]
    files = [path for folder in packages for path in folder.rglob("*.py")]
    files += [*Path(__file__).parent.glob("*.py"), *DATA.glob("*/*")]
    digest = hashlib.sha256(repr(sorted((d.name, d.version) for d in distributions())).encode())
    for path in sorted(files):
        digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()[:16]


def measure(name: str, trial: Trial, models: list[str], out: Path) -> pd.DataFrame:
    kept = out / f"{name}.json"
    known = json.loads(kept.read_text()) if kept.exists() else {}
    if wanted := [m for m in names_for(trial.kind) if m in models and m not in known]:
        points = trial.run(wanted, out / name)
        known |= figures(points).join(rmse_by_lead(points)).to_dict("index")
        if trial.portfolio and "blend" in wanted:
            known["blend"] |= portfolio_figures(out / name, points.query("model == 'blend'"))
        kept.write_text(json.dumps(known, indent=1))
        shutil.rmtree(out / name)
    return pd.DataFrame(known).T


def table(frame: pd.DataFrame) -> str:
    rows = [["Model", *frame.columns], ["---"] * (frame.shape[1] + 1)]
    rows += [[f"`{name}`", *row] for name, row in frame.fillna("").iterrows()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(".cache/accuracy"))
    parser.add_argument("--models", default=",".join([*names_for("wind"), *names_for("solar")]))
    parser.add_argument("--trials", default=",".join(TRIALS))
    asked = parser.parse_args()
    one_thread()
    (out := asked.out / fingerprint()).mkdir(parents=True, exist_ok=True)
    main_table, more = {}, {}
    for name in asked.trials.split(","):
        models = asked.models.split(",") if name in COLUMNS else ["blend", "new-reference"]
        found = measure(name, TRIALS[name], models, out)
        for figure, form in COLUMNS.get(name, ()):
            main_table[f"{name} {figure}"] = found[figure].map(f"{{:{form}}}".format)
        if name not in COLUMNS:
            shown = (
                found.filter(like="rmse ")
                if name.endswith("hourly")
                else found[["pinball", "crps/mean", "mae/mean"]]
            )
            print(f"\n{name}\n{table(shown.map('{:.5f}'.format))}")
        if "blend" in found.index:
            more[name] = (
                found.loc["blend"].filter(regex="coverage|cost|portfolio").map("{:.3f}".format)
            )
    print(f"\n{table(pd.DataFrame(main_table))}\n\nblend\n{table(pd.DataFrame(more))}")


if __name__ == "__main__":
    main()
