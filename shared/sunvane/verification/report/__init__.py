"""The verification report: tables of scores, a verdict, and a page that shows them."""

from sunvane.verification.aggregation import ScoringOptions
from sunvane.verification.pairs import Forecasts, SiteResults
from sunvane.verification.report.build import Report, build_report
from sunvane.verification.report.results import archived_results, product_results

__all__ = [
    "Forecasts",
    "Report",
    "ScoringOptions",
    "SiteResults",
    "archived_results",
    "build_report",
    "product_results",
]
