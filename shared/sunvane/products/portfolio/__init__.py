"""Portfolios: who belongs when, how members err together, and their forecasts added up."""
