"""A market day as the CSV or Excel file that a market's `template` describes."""

import csv
import io
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from sunvane.config.documents import Column, Template
from sunvane.core.site import Site, digits_for
from sunvane.core.spreadsheets import as_text, write_workbook
from sunvane.messages import DayAhead
from sunvane.models.forecast_arrays import ForecastArrays
from sunvane.products.day_ahead import DayAheadProduct
from sunvane.products.documents.quantities import converted, rounded

Cell = str | int | Decimal


def _power(value: str, site: Site, product: DayAhead) -> list[float]:
    if value in ("bid", "mean"):
        return product.bid if value == "bid" else product.delivered_mean
    quantile = ForecastArrays.of(product, delivered=True).at(np.array([int(value[1:]) / 100]))
    return list(quantile[:, 0].round(digits_for(site.capacity) + 3).tolist())


def _cells(template: Template, column: Column, site: Site, product: DayAhead) -> Sequence[Cell]:
    steps, unit = len(product.valid_time), template.unit or product.unit
    constants: dict[str | None, Cell] = {
        None: column.text or "",
        "site": site.id,
        "name": site.name or site.id,
        "day": product.day.strftime(column.time_format or "%Y-%m-%d"),
        "revision": product.revision,
        "unit": unit,
    }
    match column.value:
        case "start" | "end":
            return template.stamps(
                column, product.valid_time, product.step_seconds, product.timezone
            )
        case "period":
            return range(1, steps + 1)
        case "fallback" | "overridden_by" | "overridden_why":
            return DayAheadProduct().to_frame([product])[column.value].fillna("").tolist()
        case str(value) if value not in constants:
            return [
                rounded(converted(power, product.unit, unit, product.step_seconds), template.digits)
                for power in _power(value, site, product)
            ]
    return [constants[column.value]] * steps


def filled_template(template: Template, site: Site, product: DayAhead) -> bytes:
    headings = [(c.value or "") if c.heading is None else c.heading for c in template.columns]
    columns = (_cells(template, column, site, product) for column in template.columns)
    rows = list(zip(*columns, strict=True))
    if template.format == "xlsx":
        return write_workbook(pd.DataFrame(rows, columns=headings))

    def text(cell: Cell) -> object:
        is_number = isinstance(cell, Decimal)
        return f"{cell:f}".replace(".", template.decimal) if is_number else as_text(cell)

    separator = template.separator or (";" if template.decimal == "," else ",")
    # With this line ending, a cell is quoted if it has either of its characters.
    writer = csv.writer(file := io.StringIO(), delimiter=separator, lineterminator="\r\n")
    writer.writerows(map(text, row) for row in ([headings, *rows] if template.header else rows))
    return file.getvalue().encode(template.encoding)
