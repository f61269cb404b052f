"""Schedules for grid operators, and what became of the files for a market's folder."""

from datetime import date
from typing import Literal

from pydantic import Field

from sunvane.core.times import Time
from sunvane.messages.base import Message, MessagePart

MAX_SCHEDULE_REVISION = 999  # the schema gives the number three digits


class ScheduleCodes(MessagePart):
    """EIC codes of those concerned, and codes from ENTSO-E's lists."""

    sender: str
    sender_role: str
    receiver: str
    receiver_role: str
    domain: str
    party: str
    counterparty: str | None
    resource: str | None
    document_type: str
    process_type: str
    business_type: str
    object_aggregation: str


class Schedule(Message):
    """All that an IEC 62325-451-2 document holds. Site, day and revision identify it."""

    site: str
    issue_time: Time = Field(description="The document's `createdDateTime`")
    day: date
    revision: int = Field(description="The document's `revisionNumber`, from 1 to 999")
    mrid: str = Field(description="The same for all revisions of the site's day")
    bid_revision: int | None = Field(
        description="The day-ahead product's revision; null if it follows what is sold"
    )
    codes: ScheduleCodes
    step_seconds: int
    valid_time: list[Time] = Field(description="The end of each interval")
    power: list[float] = Field(description="In MW; negative where more was bought than sold")
    both_directions: bool = Field(
        description="Whether this or an earlier revision has negative power, and so a second series"
    )


class FileDelivery(Message):
    """One revision's file for the market's folder. Site, product, day and revision identify it."""

    site: str
    product: str
    day: date
    revision: int
    file: str
    folder: str
    state: Literal["waiting", "delivered", "dropped"]
    time: Time = Field(description="By the machine's clock, when it got this state or cause")
    cause: str | None = Field(None, description="Why it is not delivered, once that was tried")
