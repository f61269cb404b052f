"""The entries of a site's ordered inbox, on `sunvane.inputs`."""

from typing import Annotated, Literal

from pydantic import Field, TypeAdapter

from sunvane.core.times import Time
from sunvane.messages.base import Message
from sunvane.messages.forecasts import Forecast
from sunvane.messages.raw import Limit

STEPS_IN_MESSAGE = 800  # keeps a message of readings under the size limit


class Input(Message):
    """An entry in one site's ordered inbox."""

    site: str
    available_at: Time


class Readings(Input):
    """Readings on the site's step. Each replaces any earlier one for its interval."""

    type: Literal["readings"] = "readings"
    of: str = Field(description="The site that was measured: this one or a neighbour")
    interval_end: list[Time]
    power: list[float | None]
    revision: list[int]
    flags: list[int] = Field(
        description="Quality flags as bits; a sound reading has none but storm (512) or scaled (1024)"
    )
    measured: dict[str, list[float | None]] = {}
    available_share: list[float] | None = Field(None, description="Of the plant, if ever below 1")
    known_at: list[Time] | None = Field(None, description="For history: when each became known")

    def known_times(self) -> list[int]:
        return self.known_at or [self.available_at] * len(self.interval_end)


class Weather(Input):
    """A weather run on the site's step."""

    type: Literal["weather"] = "weather"
    of: str = Field(description="The site that the run is for: this one or a neighbour")
    source: str
    issue_time: Time
    valid_time: list[Time]
    variables: dict[str, list[float | None]]


class Availability(Input):
    """An entry of the site's schedule of available capacity and set points."""

    type: Literal["availability"] = "availability"
    limit: Limit


class VendorForecast(Input):
    """A vendor's forecast. Only a site that runs `combined` has these in its inbox."""

    type: Literal["vendor"] = "vendor"
    forecast: Forecast
    known_at: Time = Field(description="It is used from then on, which is never before its issue")


class Tick(Input):
    """The order to issue forecasts, with `available_at` as their issue time."""

    type: Literal["tick"] = "tick"
    models: list[str] = Field(description="Models that publish now; none on a scheduled tick")
    official: str = Field(description="The model that makes the official forecast")
    pooled: bool = Field(False, description="Whether `combined` runs at the site")
    stale: list[str] = Field([], description="Sources whose newest run is overdue or was empty")
    limits: list[Limit] = Field([], description="The schedule from a day ago to 72 h ahead")
    reissue: bool = Field(False, description="Out of turn, because the schedule has changed")
    rewound: bool = Field(
        False, description="The site's clock was ahead, and is set back to this time"
    )


class Refit(Input):
    """The order to train on all that the inbox holds so far."""

    type: Literal["refit"] = "refit"
    models: list[str]
    pinned: list[str] = Field([], description="Versions that must stay in the store")


class Activation(Input):
    """The outcome of a refit or a pin. Forecasts use these model versions from here on."""

    type: Literal["activation"] = "activation"
    trained_until: Time
    versions: dict[str, str] = Field(description="Model name to the hash of its stored file")
    failures: dict[str, str] = Field({}, description="Model name to why its training failed")
    trained: dict[str, str] = Field({}, description="The versions that this refit made")
    pinned: list[str] = Field([], description="Models that stay at their version after refits")


class Envelope(Input):
    """Enough of an input to tell whether the rest is worth parsing."""

    type: str
    of: str | None = None


AnyInput = Annotated[
    Readings | Weather | Availability | VendorForecast | Tick | Refit | Activation,
    Field(discriminator="type"),
]

INPUT: TypeAdapter[AnyInput] = TypeAdapter(AnyInput)
