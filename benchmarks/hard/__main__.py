"""Prints the tables in docs/hard-days.md and docs/drift.md. Exits with 1 if a target is missed."""

import argparse
import sys

import drift

from hard import outages, ramps, weather

CASES = {
    "storm": weather.storm,
    "windless": weather.windless,
    "height": weather.height_lost,
    "feed": weather.broken_feed,
    "summer": weather.first_summer,
    "outage": outages.real,
    "partial": outages.injected,
    "posted": outages.posted,
    "ramps": ramps.skill,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", default=",".join([*CASES, "drift"]))
    asked, missed = parser.parse_args().cases.split(","), False
    print("| Case | Figure | Measured | Target |\n|---|---|---|---|")
    for row in (row for name in asked if name != "drift" for row in CASES[name]()):
        verdict = "" if row.met else " (missed)"
        print(f"| {row.case} | {row.figure} | {row.value} | {row.target}{verdict} |", flush=True)
        missed |= not row.met
    if "drift" in asked:
        print()
        missed |= not drift.report()
    sys.exit(missed)


if __name__ == "__main__":
    main()
