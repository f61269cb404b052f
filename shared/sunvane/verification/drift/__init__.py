"""Drift: lasting changes in how a site's power follows its weather forecasts."""
