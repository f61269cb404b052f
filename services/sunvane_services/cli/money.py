"""The table of money that a backtest or a report prints."""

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
            f"{row['settled']:,}/{row['steps']:,}",
            *(amount(row[name]) for name in names),
        )
        for row in totals.to_dict("records")
    ]
    if rows:
        heads = ("Settled", "Revenue", "Imbalance cost", "Below perfect")
        currencies = ", ".join(sorted(set(totals["currency"].dropna())))
        title = f"Money, in {currencies}" if currencies else "Money"
        terminal.results.print("", terminal.table(title, ("Site", "Model"), heads, rows))
