"""Former names, until the command line uses those of `sunvane.verification.report`."""

from sunvane.verification.pairs import SiteResults
from sunvane.verification.report.results import archived_results, product_results

archived_material, day_ahead_material = archived_results, product_results

__all__ = ["SiteResults", "archived_material", "day_ahead_material"]
