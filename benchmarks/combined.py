"""`combined` on HEFTCom2024, and beside a poor vendor on simulated data."""

import tempfile
from pathlib import Path

import pandas as pd

from support.pooling import heftcom, simulated_trial

MARKET = Path(__file__).resolve().parents[2] / "shared" / "market"

if __name__ == "__main__":
    errors = {"good": 0.35, "also-good": 0.4, "poor": 3}
    trials = [simulated_trial(errors, days=14, seed=seed)[0][7:] for seed in range(2)]
    means = pd.concat(trials).mean()
    print(
        f"Simulated, second week: {means['combined'] / means[list(errors)].min():.3f} of the best"
    )
    print(f"input's pinball loss, and {means['coverage']:.0%} within the 80% interval")
    with tempfile.TemporaryDirectory() as folder:
        _, pooled, point = heftcom(MARKET, Path(folder))
    print(f"HEFTCom2024: pinball loss {pooled:.2f} MWh, against {point:.2f} for the point forecast")
