"""Prints the table in docs/performance.md. Name some benchmarks to run only those."""

import sys

from speed import methods, openstef, pipeline
from sunvane.core.processes import one_thread

BENCHMARKS = {
    "openstef": openstef.compare,
    "qr": methods.quantile_regression,
    "anen": methods.analogs,
    "kafka": pipeline.ingestion,
    "grib": pipeline.grib,
    "scoring": pipeline.scoring,
}

if __name__ == "__main__":
    one_thread()
    print("| Work | Beside | Result | Target | Met |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or BENCHMARKS:
        for *cells, met in BENCHMARKS[name]():
            print(f"| {' | '.join(cells)} | {'yes' if met else '**no**'} |", flush=True)
