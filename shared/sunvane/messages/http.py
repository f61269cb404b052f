"""The requests and responses of the HTTP API, besides the messages of the topics."""

from collections.abc import Iterable
from datetime import date
from itertools import islice
from typing import Annotated, Any, Generic, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from sunvane.core.arrays import Ints
from sunvane.core.site import SiteKind, Unit
from sunvane.core.times import Time
from sunvane.messages import Alert, Forecast, Limit

T = TypeVar("T")
FIRST_DAY, LAST_DAY = date(1971, 1, 2), date(2199, 1, 1)  # that a request may name
SiteState = Literal["urgent", "check", "limited", "well"]


class Page(BaseModel, Generic[T]):
    items: list[T]
    next: str | None = Field(None, description="Give it as `after` for the next page")

    @classmethod
    def of(cls, keyed: Iterable[tuple[str, T]], limit: int, **fields: Any) -> Self:
        """The first `limit` items. Each comes with the key that a request gives as `after`."""
        pairs = list(islice(keyed, limit + 1))
        after = pairs[limit - 1][0] if pairs[limit:] else None
        return cls(items=[item for _, item in pairs[:limit]], next=after, **fields)


class SiteSummary(BaseModel):
    id: str
    name: str
    kind: SiteKind | Literal["portfolio"]
    capacity: float
    unit: Unit
    timezone: str
    models: list[str]
    members: list[str] = Field(description="The sites of a portfolio")
    simulated: bool
    issuing: list[str] = Field([], description="The models that have published a forecast")
    has_market: bool
    market_day: date | None = Field(None, description="The last market day that was frozen")
    as_of: Time | None = Field(description="Now; with --clock data, the same as `clock`")
    clock: Time | None = Field(None, description="The time that its inbox has reached")
    last_reading: Time | None = None
    trained_until: Time | None = None
    issue_time: Time | None = Field(None, description="Of the latest official forecast")
    weather_run: Time | None = None
    fallback_share: float | None = None
    next_day: date | None = None
    next_day_energy: float | None = Field(
        None, description="Delivered, in the unit times hours; null if it would be a guess"
    )
    scored: bool = False
    ncrps: float | None = Field(None, description="Of the official forecast over 7 days")
    alerts: list[Alert]
    attention: list[str] = Field(description="What is wrong, the most urgent first")
    urgency: int = Field(description="0 is healthy, 1 needs a check, 2 is urgent")
    state: SiteState = Field(
        "well", description="As `urgency`; `limited` if healthy, but with an outage or a set point"
    )
    attribution: list[str] = Field([], description="Weather credits to show with its forecasts")


class Fleet(Page[SiteSummary]):
    simulated: bool


class Reading(BaseModel):
    interval_end: Time
    power: float | None
    flags: list[str]


class AvailabilityEntry(Limit):
    available_at: Time = Field(description="When this revision became known")


class ModelVersion(BaseModel):
    model: str
    version: str
    trained_until: Time
    active: bool
    pinned: bool
    official: bool


class _ForecastReference(BaseModel):
    site: str
    issue_time: Time
    unit: Unit


class FallbackUse(BaseModel):
    """How far the forecast steps behind an answer rely on fallbacks."""

    fallback_share: float = Field(0, description="The share of steps that use a fallback")
    fallbacks: list[str] = Field([], description="The labels of those fallbacks")
    guessed: bool = Field(False, description="Some steps have neither weather nor readings")

    @staticmethod
    def of(forecast: Forecast, steps: Ints) -> dict[str, Any]:
        labels = [label for step in steps if (label := forecast.fallback[step])]
        return {
            "fallback_share": round(len(labels) / max(len(steps), 1), 4),
            "fallbacks": sorted(set(labels)),
            "guessed": bool(forecast.guessed and any(forecast.guessed[step] for step in steps)),
        }


class Scenarios(FallbackUse, _ForecastReference):
    valid_time: list[Time]
    power: list[list[float]] = Field(description="Scenario × step")
    members: dict[str, list[list[float]]] = Field({}, description="If asked for; they add up to it")


class DayEnergy(FallbackUse):
    day: date
    hours: float = Field(description="23 or 25 when the clocks change")
    mean: float
    quantiles: dict[str, float]


class Energy(_ForecastReference):
    """The energy of each whole local day in a forecast, in the unit times hours."""

    timezone: str
    days: list[DayEnergy]


class Probability(FallbackUse, _ForecastReference):
    probability: float = Field(description="Of the event in at least one of the steps")
    valid_time: list[Time]
    by_step: list[float]


class OverrideRequest(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    day: date = Field(ge=FIRST_DAY, le=LAST_DAY)
    who: str | None = Field(
        None, pattern=r"\S", max_length=80, description="Required without tokens"
    )
    why: str = Field(pattern=r"\S", max_length=1000)
    valid_time: list[Annotated[Time, Field(ge=0, le=2**33)]] = Field(min_length=1, max_length=100)
    power: list[float] = Field(max_length=100)


class WithdrawalRequest(BaseModel):
    id: str = Field(pattern="^[0-9a-f]{12}$", description="The override's")
    who: str | None = Field(
        None, pattern=r"\S", max_length=80, description="Required without tokens"
    )
    why: str = Field("", max_length=1000)


class Refused(BaseModel):
    origin: str
    reason: str


class Receipt(BaseModel):
    accepted: int
    rejected: int
    reasons: list[Refused]
    id: str | None = Field(None, description="For GET /receipt?id=")
    pending: bool = Field(False, description="Rows that count as accepted may yet be refused")


class Acknowledgement(BaseModel):
    who: str
    time: Time
    note: str
    changed_since: bool = Field(False, description="The alert's detail is no longer what was seen")


class AlertOccurrence(BaseModel):
    """An alert from when it was raised until it clears."""

    site: str = Field(description="Empty for the whole fleet")
    subject: str
    occurrence: int = Field(description="Differs each time that the alert is raised anew")
    since: Time
    acknowledged: Acknowledgement | None


class Finding(BaseModel):
    name: str
    urgency: int
    title: str = Field("", description="In a few words")
    what: str
    remedy: str
    alert: AlertOccurrence | None = Field(None, description="If it comes from an alert")
    members: list[str] = Field([], description="Up to twenty members that it is about")


class RecentRefusal(Refused):
    time: Time


class SiteStatus(BaseModel):
    site: str = Field(description="Empty for what concerns the fleet, or an unknown site")
    issue_time: Time | None = Field(description="Of the latest official forecast")
    findings: list[Finding] = Field(description="The most urgent first")
    refused: list[RecentRefusal] = Field(description="The last twenty, the newest first")


class Identity(BaseModel):
    name: str | None = Field(description="The token's name; null where no tokens are configured")
    write: bool
    sites: list[str] | None = Field(description="Null for all sites")
    simulated: bool = Field(description="Whether the system runs on simulated data")


class Problem(BaseModel):
    detail: str
