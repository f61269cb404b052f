"""Backtests: history replayed through the engine and the products that run live."""

from sunvane.backtesting.backtest import Backtest, site_data
from sunvane.backtesting.replay import Period

__all__ = ["Backtest", "Period", "site_data"]
