"""What travels on the topics: JSON, each message with its format's `version`.

Times are ISO 8601 in UTC on the wire, and seconds since 1970 in Python.
"""

import base64
import hashlib
from datetime import date
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from sunvane.site import Unit
from sunvane.times import Time


class Part(BaseModel):
    # Unknown fields are passed over, so that a later release can add some within a version.
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Message(Part):
    version: Literal[1] = 1

    def encode(self) -> bytes:
        return self.model_dump_json().encode()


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


class Limit(Part):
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


class Tick(Input):
    """The order to issue forecasts, with `available_at` as their issue time."""

    type: Literal["tick"] = "tick"
    models: list[str] = Field(description="Models that publish now; none on a scheduled tick")
    official: str = Field(description="The model that makes the official forecast")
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
    Readings | Weather | Availability | Tick | Refit | Activation, Field(discriminator="type")
]
INPUT: TypeAdapter[AnyInput] = TypeAdapter(AnyInput)


class Memory(Part):
    """Errors h hours apart correlate by (1 - slow_share) exp(-h/quick_hours) + slow_share exp(-h/slow_hours)."""

    quick_hours: float
    slow_hours: float
    slow_share: float


class Contribution(Part):
    """A member's part in a portfolio's forecast."""

    site: str
    issue_time: Time | None = Field(description="Of the member's forecast; null if it had none")
    late: bool
    loadings: list[float] = Field(description="Two members' errors correlate by their dot product")


WarningName = Literal["storm", "ramp", "icing", "snow"]


class WeatherWarning(Part):
    """Something that may happen to the plant between `start` and `end`."""

    name: WarningName
    start: Time
    end: Time
    probability: float
    size: float = Field(description="If it happens: the change in power, as a share of capacity")
    validated: bool = Field(True, description="False if the rule has not been checked on data")


class Restriction(Part):
    """An outage or a curtailment that the readings show and no availability entry announced."""

    kind: Literal["outage", "partial-outage", "curtailment"]
    start: Time
    last_reading: Time
    probability: float = Field(description="That it was under way at the last reading")
    share: float = Field(description="Of the plant, that still runs")
    cap: float | None = Field(description="The power that a curtailment lets through")


class Forecast(Message):
    """One model's forecast for one site. Site, model and issue time identify it."""

    site: str
    model: str
    model_version: str | None = Field(description="Null until the model has been trained")
    issue_time: Time
    weather_source: str | None
    weather_run: Time | None = Field(description="Issue time of the newest run at hand")
    weather_age_seconds: int | None
    unit: Unit
    step_seconds: int
    valid_time: list[Time] = Field(description="The end of each interval")
    mean: list[float] = Field(description="Of available power: what the whole plant could make")
    quantiles: dict[str, list[float]] = Field(description="q01 to q99; empty for a point model")
    delivered_mean: list[float] = Field(description="After outages and set points")
    delivered_quantiles: dict[str, list[float]] | None = Field(
        description="Null if nothing limits it"
    )
    fallback: list[str | None] = Field(description="For each step, why it is second best, or null")
    memory: Memory | None = Field(None, description="How long errors last, where that is learned")
    members: list[Contribution] = Field([], description="For a portfolio")
    guessed: list[bool] | None = Field(
        None, description="For each step, whether it rests on no weather or readings; null if none"
    )
    restriction: Restriction | None = Field(None, description="Delivered power follows it")
    warnings: list[WeatherWarning] = Field([], description="Only the official model gives them")


class Heading(Message):
    """What identifies a forecast, for readers that need no more of it."""

    model: str
    issue_time: Time


class Override(Part):
    """A trader's change to some steps of a market day."""

    day: date
    who: str
    time: Time = Field(description="When it was made")
    why: str
    valid_time: list[Time]
    power: list[float]


class DayAhead(Forecast):
    """A market day, frozen at the gate. Site, day and revision identify it."""

    day: date
    timezone: str
    gate: Time
    revision: int = Field(0, description="0 is the model's; each override adds 1")
    bid: list[float] = Field(description="The quantile of delivered power that costs least")
    bid_level: float
    overrides: list[Override] = []


class ScoreRow(Part):
    """Scores of one model over one window and lead band, in the site's unit."""

    model: str
    window: str
    lead: str = Field(description='A band of leads such as "6-12h", or "all"')
    n: int
    mean_power: float
    bias: float
    mae: float
    rmse: float
    crps: float
    pinball: float
    coverage: float | None = Field(None, description="The share within the 80% interval")
    improvement: dict[str, dict[str, float]] = Field(
        description="Reference, then score, to 1 - score / reference's score on shared points"
    )


class Cumulated(Part):
    """A model's squared errors, summed since it began, as shares of capacity squared."""

    by_lead: dict[str, float]
    six_hour: dict[str, float] = Field(
        description="The sum at the 6 h lead, by the end of each day"
    )


class Scores(Message):
    """A snapshot of one site's rolling scores. Each replaces the one before."""

    site: str
    as_of: Time
    unit: Unit
    capacity: float
    rows: list[ScoreRow]
    cumulated: dict[str, Cumulated]


Cause = Literal["weather-feed", "plant", "meter", "model"]


class Alert(Message):
    """An alert raised or cleared. Site, name and subject identify it."""

    site: str
    name: str
    subject: str = Field(description="The weather source or model concerned")
    state: Literal["raised", "cleared"]
    time: Time
    detail: str
    cause: Cause | None = Field(None, description="For drift: the likely one")
    start: Time | None = Field(None, description="When it began, or for a warning may begin")
    size: float | None = Field(None, description="A share, such as -0.3 for 30% too little")
    end: Time | None = Field(None, description="For a warning")
    probability: float | None = Field(None, description="For a warning, or an unannounced outage")


RejectedKind = Literal["input", "empty-run", "error"]


class Failure(Part):
    """The record that a service failed on."""

    group: str
    topic: str
    partition: int
    offset: int
    key: str | None
    received: float


class Rejected(Message):
    """Refused input, whole. A large payload comes in several parts that share an id."""

    id: str
    origin: str
    reason: str
    site: str | None
    encoding: Literal["text", "base64"]
    payload: str
    part: int
    parts: int
    kind: RejectedKind | None = Field(
        None, description="An error is Sunvane's fault, not the sender's"
    )
    failure: Failure | None = Field(
        None, description="For an error: what `sunvane retry` sends again"
    )


_PART_BYTES = 120_000  # JSON may spend six characters on a byte, and a message stops at 1 MB


def rejection(
    payload: bytes,
    origin: str,
    reason: str,
    site: str | None = None,
    kind: RejectedKind = "input",
    failure: Failure | None = None,
) -> list[Rejected]:
    """The messages that carry a refused payload."""
    encoding: Literal["text", "base64"]
    try:
        text, encoding = payload.decode(), "text"
    except UnicodeDecodeError:
        text, encoding = base64.b64encode(payload).decode(), "base64"
    group = failure.group if failure else ""  # several services may fail on one record
    digest = hashlib.sha256((group + origin).encode() + payload).hexdigest()[:24]
    starts = range(0, max(len(text), 1), _PART_BYTES)
    return [
        Rejected(
            id=digest,
            origin=origin,
            reason=reason[:2000],
            site=site,
            encoding=encoding,
            payload=text[start : start + _PART_BYTES],
            part=number,
            parts=len(starts),
            kind=kind,
            failure=failure,
        )
        for number, start in enumerate(starts, 1)
    ]


def quantile_name(percent: int) -> str:
    return f"q{percent:02d}"
