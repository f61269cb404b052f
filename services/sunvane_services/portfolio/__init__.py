"""Portfolios: adds up members' forecasts and readings, under the portfolio's own id."""

from sunvane_services.portfolio.service import PortfolioService

__all__ = ["PortfolioService"]
