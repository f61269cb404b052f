"""The CPU time of loading a sites file, for simulated fleets of two sizes."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from speed.timing import Row
from sunvane.config import load_config

FEW, MANY = 10_000, 100_000


def _fleet(count: int) -> pd.DataFrame:
    rng, ids = np.random.default_rng(0), [f"site-{number}" for number in range(count)]
    return pd.DataFrame(
        {
            "id": ids,
            "kind": rng.choice(["wind", "solar"], count),
            "capacity": rng.uniform(1, 200, count).round(2),
            "latitude": rng.uniform(47, 55, count).round(5),
            "longitude": rng.uniform(6, 15, count).round(5),
            "neighbours": np.roll(ids, 1),
        }
    )


def _load_time(folder: Path, name: str, count: int) -> float:
    (config := folder / "sunvane.toml").write_text(f'[sites_file]\npath = "{count}.{name}"\n')
    began = time.process_time()
    assert len(load_config(config).sites) == count
    return time.process_time() - began


def compare() -> Iterator[Row]:
    for name, write in {"CSV": pd.DataFrame.to_csv, "Parquet": pd.DataFrame.to_parquet}.items():
        with tempfile.TemporaryDirectory() as scratch:
            for count in (FEW, MANY):
                write(_fleet(count), Path(scratch, f"{count}.{name}"), index=False)
            times = [[_load_time(Path(scratch), name, n) for n in (FEW, MANY)] for _ in range(3)]
        few, many = np.median(times, axis=0)
        ratio = (many / MANY) / (few / FEW)
        result = f"{ratio:.2f}× the CPU time for a site ({many:.1f} s in all)"
        work = f"Loading {MANY:,} sites from {name}"
        yield Row(work, f"The same for {FEW:,}", result, "1.2×", ratio <= 1.2)
