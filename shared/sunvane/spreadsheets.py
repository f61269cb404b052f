"""Tables that are safe to open in a spreadsheet."""

from pathlib import Path
from typing import TextIO

import pandas as pd


def as_text(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        else cell
    )


def write_csv(table: pd.DataFrame, path: Path | TextIO) -> None:
    text = {str(name): table[name].map(as_text) for name in table.select_dtypes(exclude="number")}
    table.assign(**text).rename(columns=as_text).to_csv(
        path, index=False, lineterminator="\n", float_format="%.10g"
    )
