"""The requests and responses of the routes that show a whole fleet: its sites, alerts and input."""

from typing import Generic, Literal

from pydantic import BaseModel, ConfigDict, Field

from sunvane.core.site import Unit
from sunvane.core.times import Time
from sunvane.messages.http import Page, RecentRefusal, SiteState, SiteSummary, T

EventKind = Literal["storm", "icing", "snow", "ramp-up", "ramp-down", "outage", "set-point"]
InputState = Literal["urgent", "check", "waiting", "well"]


class Matches(Page[T], Generic[T]):
    """A page of a filtered list. `after` is the number of items to pass over."""

    matches: int = Field(description="On all pages together")
    as_of: Time | None = Field(
        description="Now; with --clock data, the latest of the sites' clocks"
    )


class FleetSite(SiteSummary):
    reasons: list[str] = Field(description="As `attention`, in a few words each")


class FleetTotals(BaseModel):
    """Of all that match. Power and energy leave out portfolios, which would count their sites twice."""

    states: dict[SiteState, int] = Field(description="Counted without the filter on `state`")
    sites: int
    portfolios: int
    capacity_mw: float
    available_mw: float = Field(
        description="What outages and set points allow now, announced or not"
    )
    next_day_mwh: float | None = Field(description="Delivered on each site's next local day")
    next_day_sites: int = Field(description="The sites that have such a forecast")


class FleetPage(Matches[FleetSite]):
    totals: FleetTotals


class Places(BaseModel):
    """The sites that have coordinates, as lists of one length. Portfolios have no place."""

    id: list[str]
    name: list[str]
    latitude: list[float]
    longitude: list[float] = Field(description="From -180 to 180")
    state: list[SiteState]
    unplaced: int = Field(description="The sites without coordinates")


class ComingEvent(BaseModel):
    site: str
    name: str = Field(description="Of the site")
    timezone: str
    kind: EventKind
    start: Time
    end: Time
    probability: float | None = Field(description="Null for what was announced")
    power: float = Field(description="A warning's change, what stays in service, or the set point")
    unit: Unit
    validated: bool = Field(description="False if the warning's rule has not been checked on data")


class Lane(BaseModel):
    kind: EventKind
    sites: int = Field(description="The sites and portfolios that have such an event")
    by_hour: list[int] = Field(description="How many have one in each hour from `start`")


class Timeline(Matches[ComingEvent]):
    start: Time | None = Field(description="The start of the hour now running")
    timezone: str = Field(description="That of all the sites that match, or else UTC")
    lanes: list[Lane] = Field(description="Counted without the filter on `event`")


class OpenAlert(BaseModel):
    site: str = Field(description="Empty for the whole fleet")
    site_name: str
    timezone: str
    name: str
    subject: str
    occurrence: int = Field(description="Differs each time that the alert is raised anew")
    since: Time
    urgency: int
    title: str
    what: str
    remedy: str
    acknowledged_by: str | None
    acknowledged_at: Time | None
    note: str | None
    changed_since: bool = Field(description="Its detail has changed since it was acknowledged")


class OpenAlerts(Matches[OpenAlert]):
    unacknowledged: int


class AcknowledgementRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    name: str = Field(max_length=200)
    subject: str = Field(max_length=200)
    occurrence: int | None = Field(None, description="If given, a later occurrence is refused")
    who: str | None = Field(
        None, pattern=r"\S", max_length=80, description="Required without tokens"
    )
    note: str = Field("", max_length=500)


class Feed(BaseModel):
    """One way in which input arrives."""

    kind: Literal["weather", "readings", "vendor", "prices", "trades"]
    name: str
    via: str = Field(description="A provider, a watched folder, MQTT, or that it is sent")
    automatic: bool = Field(description="Sunvane fetches it, and no one need send it")
    timezone: str = Field(description="That of all its sites, or else UTC")
    state: InputState = Field(description="`waiting` until anything has come")
    sites: int = Field(description="The sites that use it")
    lacking: int = Field(description="Those for which it is stale, or has brought nothing yet")
    newest: Time | None = Field(description="The newest issue time, or end of an interval")
    polled_at: Time | None = Field(None, description="For a provider")
    problems: list[str] = []
    attribution: str | None = None


class SiteInput(BaseModel):
    """What has come in for one site."""

    site: str
    name: str
    timezone: str
    state: InputState
    as_of: Time | None
    meters: list[str] = Field(description="The `[meter.NAME]` tables that bring in its readings")
    last_reading: Time | None
    power: float | None = Field(description="Of that reading")
    unit: Unit
    flags: list[str] = Field(description="Of that reading")
    weather_run: Time | None = Field(description="The newest of any source")
    problems: list[str]
    refused: int = Field(description="Messages on the rejected topic, since the view began")


class SiteInputs(Matches[SiteInput]):
    states: dict[InputState, int] = Field(description="Counted without the filter on `state`")


class FleetRefusal(RecentRefusal):
    site: str = Field(description="Empty if the input named no known site")
    timezone: str


class Refusals(Page[FleetRefusal]):
    total: int = Field(description="Messages on the rejected topic, since the view began")
