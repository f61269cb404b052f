"""What travels on the topics: JSON, each message with its format's `version`.

Times are ISO 8601 in UTC on the wire, and seconds since 1970 in Python.
"""

from sunvane.messages.base import Message, MessagePart
from sunvane.messages.documents import Schedule, ScheduleCodes
from sunvane.messages.fallbacks import Fallback
from sunvane.messages.forecasts import (
    Contribution,
    DayAhead,
    Forecast,
    ForecastHeader,
    InputWeight,
    Memory,
    Override,
    Restriction,
    WarningName,
    WeatherWarning,
    Withdrawal,
    quantile_name,
)
from sunvane.messages.inbox import (
    INPUT,
    Activation,
    AnyInput,
    Availability,
    Envelope,
    Input,
    Readings,
    Refit,
    Tick,
    VendorForecast,
    Weather,
)
from sunvane.messages.money import Settlement
from sunvane.messages.monitoring import Alert, Cause, Cumulated, ScoreRow, Scores
from sunvane.messages.raw import Limit, RawAvailability, RawForecast, RawReading, RawRun
from sunvane.messages.rejected import Failure, Rejected, RejectedKind, rejection
from sunvane.messages.trading import Position, RawPrice, RawTrade

__all__ = [
    "INPUT",
    "Activation",
    "Alert",
    "AnyInput",
    "Availability",
    "Cause",
    "Contribution",
    "Cumulated",
    "DayAhead",
    "Envelope",
    "Failure",
    "Fallback",
    "Forecast",
    "ForecastHeader",
    "Input",
    "InputWeight",
    "Limit",
    "Memory",
    "Message",
    "MessagePart",
    "Override",
    "Position",
    "RawAvailability",
    "RawForecast",
    "RawPrice",
    "RawReading",
    "RawRun",
    "RawTrade",
    "Readings",
    "Refit",
    "Rejected",
    "RejectedKind",
    "Restriction",
    "Schedule",
    "ScheduleCodes",
    "ScoreRow",
    "Scores",
    "Settlement",
    "Tick",
    "VendorForecast",
    "WarningName",
    "Weather",
    "WeatherWarning",
    "Withdrawal",
    "quantile_name",
    "rejection",
]
