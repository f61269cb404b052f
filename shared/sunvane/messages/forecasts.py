"""Published forecasts, and the market days that are cut from them."""

from datetime import date
from typing import Literal

from pydantic import Field

from sunvane.core.site import Unit
from sunvane.core.times import Time
from sunvane.messages.base import Message, MessagePart


class Memory(MessagePart):
    """Errors h hours apart correlate by (1 - slow_share) exp(-h/quick_hours) + slow_share exp(-h/slow_hours)."""

    quick_hours: float
    slow_hours: float
    slow_share: float


class Contribution(MessagePart):
    """A member's part in a portfolio's forecast."""

    site: str
    issue_time: Time | None = Field(description="Of the member's forecast; null if it had none")
    late: bool
    loadings: list[float] = Field(description="Two members' errors correlate by their dot product")


WarningName = Literal["storm", "ramp", "icing", "snow"]


class WeatherWarning(MessagePart):
    """Something that may happen to the plant between `start` and `end`."""

    name: WarningName
    start: Time
    end: Time
    probability: float
    size: float = Field(description="If it happens: the change in power, as a share of capacity")
    validated: bool = Field(True, description="False if the rule has not been checked on data")


class Restriction(MessagePart):
    """An outage or a curtailment that the readings show and no availability entry announced."""

    kind: Literal["outage", "partial-outage", "curtailment"]
    start: Time
    last_reading: Time
    probability: float = Field(
        description="The probability that it was under way at the last reading"
    )
    share: float = Field(description="The share of the plant that still runs")
    cap: float | None = Field(description="The power that a curtailment lets through")


class InputWeight(MessagePart):
    """One input's part in a `combined` forecast, over a band of leads."""

    input: str = Field(description="A vendor, a model, or a portfolio's sum of members")
    lead: str = Field(description='A band of leads such as "6-12h", or "all"')
    weight: float = Field(description="Its mean share of these steps; 0 at a step that it lacks")
    loss_without: float | None = Field(
        description="For a vendor: by what share the recent pinball loss would have risen without "
        "it. Null for other inputs, and until there are scores"
    )


class Forecast(Message):
    """One model's forecast for one site. Site, model and issue time identify it."""

    site: str
    model: str
    model_version: str | None = Field(description="Null until the model has been trained")
    issue_time: Time
    weather_source: str | None
    weather_run: Time | None = Field(description="Issue time of the newest run available")
    weather_age_seconds: int | None
    unit: Unit
    step_seconds: int
    valid_time: list[Time] = Field(description="The end of each interval")
    mean: list[float] = Field(
        description="Mean available power: what the whole plant could produce"
    )
    quantiles: dict[str, list[float]] = Field(description="q01 to q99; empty for a point model")
    delivered_mean: list[float] = Field(description="After outages and set points")
    delivered_quantiles: dict[str, list[float]] | None = Field(
        description="Null if nothing limits it"
    )
    fallback: list[str | None] = Field(description="For each step, the fallback used, or null")
    memory: Memory | None = Field(None, description="The errors' autocorrelation, if it is learned")
    members: list[Contribution] = Field([], description="For a portfolio")
    guessed: list[bool] | None = Field(
        None, description="For each step, whether it rests on no weather or readings; null if none"
    )
    restriction: Restriction | None = Field(None, description="Applied to delivered power")
    warnings: list[WeatherWarning] = Field([], description="Only the official model gives them")
    weights: list[InputWeight] = Field([], description="Only `combined` gives them")
    member_power: dict[str, list[float]] = Field(
        {}, description="For a portfolio: the part in `delivered_mean` of each overridden member"
    )


class ForecastHeader(Message):
    """The fields that identify a forecast, which are quicker to parse than all of it."""

    model: str
    issue_time: Time


class Override(MessagePart):
    """A trader's change to some steps of a market day."""

    day: date
    who: str
    time: Time = Field(description="When it was made")
    why: str
    valid_time: list[Time]
    power: list[float]
    id: str = Field("", description="To withdraw it by")
    step_seconds: int | None = None
    before: list[float | None] = Field([], description="The delivered mean when it was made")
    member: str | None = Field(
        None,
        description="If it is for a member of this portfolio. Power is in the portfolio's unit",
    )


class Withdrawal(MessagePart):
    """A trader takes an override back."""

    id: str = Field(description="The override's")
    who: str
    time: Time
    why: str = ""
    member: str | None = None


class DayAhead(Forecast):
    """A market day, frozen at the gate. Site, day and revision identify it."""

    day: date
    timezone: str
    gate: Time
    revision: int = Field(0, description="0 is the model's; each override and withdrawal adds 1")
    bid: list[float] = Field(description="The quantile of delivered power that costs least")
    bid_level: float
    overrides: list[Override] = Field([], description="Those in force, the oldest first")
    withdrawn: list[Withdrawal] = []


def quantile_name(percent: int) -> str:
    return f"q{percent:02d}"
