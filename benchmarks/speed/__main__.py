"""Prints the table in docs/performance.md. Name some benchmarks to run only those."""

import sys

from speed import folders, ingestion, methods, openstef, pipeline, site_lists
from speed.timing import NotRunError
from sunvane.core.processes import one_thread

BENCHMARKS = {
    "openstef": openstef.compare,
    "qr": methods.quantile_regression,
    "anen": methods.analogs,
    "kafka": ingestion.compare,
    "grib": pipeline.grib,
    "scoring": pipeline.scoring,
    "folders": folders.compare,
    "sites": site_lists.compare,
}


def main(names: list[str]) -> None:
    if unknown := [name for name in names if name not in BENCHMARKS]:
        sys.exit(f"there is no benchmark {unknown[0]}; choose from {', '.join(BENCHMARKS)}")
    one_thread()
    print("| Work | Beside | Result | Target | Met |\n|---|---|---|---|---|", flush=True)
    for name in names or BENCHMARKS:
        try:
            for *cells, met in BENCHMARKS[name]():
                print(f"| {' | '.join(cells)} | {'yes' if met else '**no**'} |", flush=True)
        except NotRunError as reason:
            print(f"| `{name}` | | **Not run:** {reason} | | |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
