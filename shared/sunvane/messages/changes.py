"""The API's answers to what changed in a forecast, and why."""

from datetime import date
from typing import Literal

from pydantic import BaseModel, Field

from sunvane.core.site import Unit
from sunvane.core.times import Time

ChangeCause = Literal[
    "weather-run", "weather-source", "model", "refit", "weights", "fallback", "limits"
]


class DayChange(BaseModel):
    """Delivered energy, in the unit times hours, over the part of a day that both forecasts have."""

    day: date
    hours: float
    before: float
    after: float
    from_limits: float = Field(description="The part of the change from outages and set points")


class MemberChange(BaseModel):
    site: str
    change: float = Field(
        description="Of its delivered energy, in the portfolio's unit times hours"
    )


class ForecastChange(BaseModel):
    """A forecast beside the last one that was issued without its weather run."""

    site: str
    unit: Unit
    issue_time: Time
    weather_run: Time | None
    earlier_issue_time: Time
    earlier_weather_run: Time | None
    causes: list[ChangeCause] = Field(description="What differs between them, besides readings")
    valid_time: list[Time] = Field(description="The steps that both have")
    before: list[float] = Field(description="The earlier forecast's mean delivered power")
    after: list[float]
    timezone: str
    days: list[DayChange]
    members: list[MemberChange] = Field(
        description="Of the hundred largest; the most changed first"
    )


class InputEffect(BaseModel):
    input: str = Field(description='A weather variable, "readings", or "other" for the remainder')
    effect: float = Field(description="On the step's mean, in the site's unit")
    reference: float | None = Field(description="The weather value that the baseline has")
    actual: float | None


class Effects(BaseModel):
    """The baseline and the effects add up to the mean."""

    baseline: float
    inputs: list[InputEffect] = Field(description="The largest first; empty if a fallback stood in")


class Explanation(BaseModel):
    """Why one step of a forecast has the mean available power that it has."""

    site: str
    model: str
    unit: Unit
    issue_time: Time
    valid_time: Time
    published: float
    mean: float = Field(description="Worked out again; it differs if settings have changed since")
    level: Effects = Field(description="From the forecast with every input at its usual value")
    change: Effects | None = Field(description="From the forecast without the newest weather run")
