"""Former names, until the command line uses those of `sunvane.verification.report`."""

from sunvane.verification.aggregation import ScoringOptions
from sunvane.verification.pairs import Forecasts

Choices = ScoringOptions

__all__ = ["Choices", "Forecasts"]
