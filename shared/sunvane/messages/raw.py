"""What producers send to the raw topics and the HTTP API."""

from pydantic import Field

from sunvane.core.times import Time
from sunvane.messages.base import Message, MessagePart


class RawReading(Message):
    """Mean power over the interval that ends at `interval_end`, in the site's unit."""

    site: str
    interval_end: Time
    power: float | None = Field(description="Null with a higher revision withdraws a reading")
    revision: int = Field(0, description="A higher revision replaces the earlier reading")
    available_at: Time | None = Field(None, description="Used for history and with --clock data")
    measured: dict[str, float] = Field({}, description="Weather measured on site, such as ghi")


class RawRun(Message):
    """One weather run at one site. Each variable has one value, or null, for each valid time."""

    site: str
    source: str
    issue_time: Time
    valid_time: list[Time]
    variables: dict[str, list[float | None]]
    revision: int = Field(0, description="A higher revision replaces the earlier run")
    available_at: Time | None = Field(None, description="Used for history and with --clock data")


class Limit(MessagePart):
    """What a plant can and may deliver from `start` to `end`. Where entries overlap, the lowest holds."""

    start: Time
    end: Time
    available_capacity: float | None = Field(None, description="In service, in the site's unit")
    set_point: float | None = Field(None, description="The most that it may deliver")
    id: str = Field("", description="With the site and start, it identifies the entry")
    revision: int = Field(0, description="A higher revision replaces the entry; nulls cancel it")


class RawAvailability(Limit, Message):
    site: str
    available_at: Time | None = Field(None, description="Used for history and with --clock data")

    def limit(self) -> Limit:
        return Limit(**{name: getattr(self, name) for name in Limit.model_fields})


class RawForecast(Message):
    """A vendor's forecast, to be scored beside Sunvane's. It needs a mean, quantiles, or both."""

    site: str
    model: str = Field(description="A name in verification.vendors")
    issue_time: Time
    valid_time: list[Time]
    mean: list[float] | None = None
    quantiles: dict[str, list[float]] = Field({}, description="q01 to q99")
