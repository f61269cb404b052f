"""A former name, until the command line uses those of `sunvane.verification.report`."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from sunvane.config import Config
from sunvane.products.bids import Costs
from sunvane.verification.report import Report, ScoringOptions, SiteResults, build_report


def write_report(
    out: Path,
    config: Config,
    results: Iterable[SiteResults],
    choices: ScoringOptions,
    caption: str,
    costs: Mapping[str, Costs],
) -> Report:
    report = build_report(config, results, choices, costs)
    report.write(out, caption)
    return report
