"""Rolling scores and alerts."""

from typing import Literal

from pydantic import Field

from sunvane.core.site import Unit
from sunvane.core.times import Time
from sunvane.messages.base import Message, MessagePart


class ScoreRow(MessagePart):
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
        description="By reference and score: 1 - score / reference's score, on shared points"
    )


class Cumulated(MessagePart):
    """A model's squared errors as shares of capacity squared, over the same points as the others'."""

    by_lead: dict[str, float]
    six_hour: dict[str, float] = Field(
        description="The sum at the 6 h lead, by the end of each day"
    )
    n: int | None = Field(
        None, description="The points summed over all leads. Without it, sums cannot be compared"
    )


class Scores(Message):
    """A snapshot of one site's rolling scores. Each replaces the one before."""

    site: str
    as_of: Time
    unit: Unit
    capacity: float
    rows: list[ScoreRow]
    cumulated: dict[str, Cumulated]

    def comparable(self) -> "Scores":
        """Without the sums of a snapshot from before they were taken over the same points."""
        cumulated = {model: sums for model, sums in self.cumulated.items() if sums.n is not None}
        return self.model_copy(update={"cumulated": cumulated})


Cause = Literal["weather-feed", "plant", "meter", "model"]


class Alert(Message):
    """An alert raised or cleared. Site, name and subject identify it."""

    site: str
    name: str
    subject: str = Field(description="The weather source or model concerned")
    state: Literal["raised", "cleared"]
    time: Time
    detail: str
    cause: Cause | None = Field(None, description="For drift: the likely cause")
    start: Time | None = Field(None, description="When it began, or for a warning may begin")
    size: float | None = Field(None, description="A share, such as -0.3 for 30% too little")
    end: Time | None = Field(None, description="For a warning")
    probability: float | None = Field(None, description="For a warning, or an unannounced outage")
