"""A file of imbalance prices."""

import numpy as np

from sunvane.core.errors import InputError
from sunvane.core.times import iso
from sunvane.ingest.files import load_files, naming
from sunvane.products.bids import Costs
from sunvane.readers.cells import number
from sunvane.readers.table import read_table, time_in

_COSTS = ("cost_long", "cost_short")
_PRICES = ("price", "price_long", "price_short")


def read_costs(pattern: str, zone: str | None) -> Costs:
    """Read imbalance costs, or derive them from the day-ahead price and the two imbalance prices."""
    costs: dict[int, tuple[float, float]] = {}
    for file in load_files([pattern]):
        with naming(file.origin):
            table = read_table(file.data, [("interval_end",)])
            names = _COSTS if {*_COSTS} <= {*table.columns} else _PRICES
            if not {*names} <= {*table.columns}:
                raise InputError(
                    f"it needs the columns {', '.join(_COSTS)}; or {', '.join(_PRICES)}"
                )
            for origin, row, _ in table.rows:
                try:
                    if isinstance(row, str):
                        raise InputError(row)
                    end = time_in(row, "interval_end", zone, "timezone on the market")
                    cells = [number(row.get(name), table.decimal) for name in names]
                    if len(values := [c for c in cells if c is not None]) < len(names):
                        continue
                    if names == _PRICES:
                        price, price_long, price_short = values
                        values = [price - price_long, price_short - price]
                    if costs.setdefault(end, (values[0], values[1])) != tuple(values):
                        raise InputError(f"{iso(end)} appears twice, with different values")
                except InputError as error:
                    raise InputError(f"{origin}: {error}") from None
    if not costs:
        raise InputError(f"{pattern}: it has no prices")
    long, short = np.array([costs[end] for end in sorted(costs)]).T
    return Costs(long, short, np.array(sorted(costs)))
