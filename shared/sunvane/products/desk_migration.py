"""Brings the desk's state from Sunvane 0.1 up to date, once for each site."""

from datetime import date

from sunvane.config import Config
from sunvane.core.arrays import floats
from sunvane.messages import DayAhead, Override
from sunvane.messages.state import State
from sunvane.products.overrides import DayOverrides, OverrideBook, with_id
from sunvane.products.trade_book import TradeBook


def migrate(config: Config, state: State) -> None:
    """0.1 kept overrides with their day, and kept neither the model's bid nor what was sold."""
    if state.get("migrated"):
        return
    overrides, trades = OverrideBook(config, state), TradeBook(config, state)
    for day, _ in state.scan("early/"):
        waiting = [with_id(Override(**each)) for each in state.get_json(f"early/{day}")]
        overrides.save(date.fromisoformat(day), DayOverrides(in_force=waiting))
    state.delete_range("early/")
    for day, stored in state.scan("day/"):
        product = DayAhead.model_validate_json(stored)
        applied = list(map(with_id, product.overrides))
        overrides.save(product.day, DayOverrides(in_force=applied, needed=[o.id for o in applied]))
        trades.record_bid(product.day, floats(product.bid))
        state.put(f"base/{day}", stored)
    state.put("migrated", b"1")
