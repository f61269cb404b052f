"""Backtests: history replayed through the meter, schedule and models that run live."""
