"""Tables that are safe to open in a spreadsheet."""

from pathlib import Path

import pandas as pd


def as_text(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        else cell
    )


def write_csv(table: pd.DataFrame, path: Path) -> None:
    text = {str(name): table[name].map(as_text) for name in table.select_dtypes(exclude="number")}
    table.assign(**text).to_csv(path, index=False, float_format="%.8g")
