"""Tables that are safe to open in a spreadsheet."""

import io
from pathlib import Path
from typing import Any, TextIO

import pandas as pd


def as_text(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_formula else cell


def write_csv(table: pd.DataFrame, path: Path | TextIO) -> None:
    text = {str(name): table[name].map(as_text) for name in table.select_dtypes(exclude="number")}
    table.assign(**text).rename(columns=as_text).to_csv(
        path, index=False, lineterminator="\n", float_format="%.10g"
    )


def write_workbook(table: pd.DataFrame) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = Workbook(write_only=True)
    sheet = book.create_sheet("Sunvane")
    sheet.freeze_panes = "A2"

    def cell(value: Any) -> object:
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("?", value))
        text.data_type = "s"  # or one that starts with = would be a formula
        return text

    for row in (tuple(table.columns), *table.itertuples(index=False)):
        sheet.append([cell(value) for value in row])
    book.save(data := io.BytesIO())
    return data.getvalue()
