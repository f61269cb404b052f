"""Former names, until the command line uses those of `sunvane.verification.report`."""

import pyarrow as pa

from sunvane.core.site import Site
from sunvane.models.history import SiteData
from sunvane.products.day_ahead import DayAheadProduct
from sunvane.verification.report import SiteResults, archived_results, product_results

day_ahead_material = product_results


def archived_material(
    site: Site, table: pa.Table, records: SiteData, start: int, end: int, day_ahead: bool
) -> SiteResults | None:
    product = DayAheadProduct() if day_ahead else None
    return archived_results(site, table, records, start, end, product)


__all__ = ["SiteResults", "archived_material", "day_ahead_material"]
