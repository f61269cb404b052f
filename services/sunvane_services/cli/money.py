"""The table of money that a backtest or a report prints."""

import math
from typing import TYPE_CHECKING

from sunvane_services.cli import terminal

if TYPE_CHECKING:
    import pandas as pd


def print_money(totals: "pd.DataFrame") -> None:
    from sunvane.verification.report.money import amount

    names = ("revenue", "imbalance_cost", "gap_to_perfect")
    rows = [
        (
            row["site"],
            row["model"],
            f"{row['settled']:,} of {row['steps']:,}",
            *(
                "" if math.isnan(row[name]) else amount(row[name], row["currency"])
                for name in names
            ),
        )
        for row in totals.to_dict("records")
    ]
    if rows:
        heads = ("Steps settled", "Revenue", "Imbalance cost", "Gap to perfect")
        terminal.results.print("", terminal.table("Money", ("Site", "Model"), heads, rows))
