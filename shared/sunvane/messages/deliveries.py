"""Checked input on its way to a site's inbox, on `sunvane.internal.deliveries`."""

from typing import NamedTuple

from sunvane.messages import (
    Forecast,
    Message,
    MessagePart,
    RawAvailability,
    RawReading,
    RawRun,
)


class Sample(NamedTuple):
    """A checked reading, at the meter's own rate."""

    time: int
    power: float | None
    revision: int
    available_at: int
    measured: dict[str, float]

    def raw(self, site: str) -> RawReading:
        return RawReading(
            site=site,
            interval_end=self.time,
            power=self.power,
            revision=self.revision,
            measured=self.measured,
        )


class Outage(Message):
    """One revision of an outage message, for one generating unit. Power is in the site's unit."""

    site: str
    id: str
    unit: str
    capacity: float  # the unit's, with no outage
    rank: tuple[int, int]  # of the revisions with one id and unit, the highest holds
    periods: list[tuple[int, int, float]]  # start, end and what is available; none if cancelled
    available_at: int


def run_key(run: RawRun) -> str:
    return f"{run.issue_time}/{run.revision}/{len(run.source)}/{run.source}/{run.site}"


class FileMark(NamedTuple):
    """The watched file that input comes from."""

    name: str  # without its folder, so that the folder can move
    reads: int  # how often it was read before


class Backfill(MessagePart):
    """Marks history, which is stored and learned from but causes no forecasts of the past."""

    load: str
    part: int
    parts: int


class Pin(MessagePart):
    model: str
    to: str | None  # a version, or None to follow refits again


class FleetAlert(MessagePart):
    """An alert about the whole fleet, from a part of ingestion that is no service."""

    name: str
    subject: str
    detail: str | None  # None clears it


class Delivery(Message):
    site: str
    received_at: int
    samples: dict[str, list[Sample]] = {}
    runs: list[RawRun] = []
    limits: list[RawAvailability | Outage] = []
    pulse: int | None = None  # says only that this time has come
    backfill: Backfill | None = None
    refit: bool = False
    pin: Pin | None = None
    forecast: Forecast | None = None  # a vendor's
    past: bool = False  # that forecast is from `[history]`, and is not published
    file: FileMark | None = None
    receipt: str | None = None  # whoever sent it waits for its outcome under this id
    run_rows: dict[str, int] = {}  # for that: how many rows each run was sent as, if not one
    rewind: int | None = None  # the time to set the clock back to
    resume: int | None = None  # how far the archive reaches, for a site that the log may have lost
    trouble: FleetAlert | None = None
    watched: dict[str, int] = {}  # by stream: how many times watched files have been sent

    def rows_of(self, item: Message) -> int:
        return self.run_rows.get(run_key(item), 1) if isinstance(item, RawRun) else 1

    def rows(self) -> int:
        """How many of the sender's rows it holds for its own site."""
        runs = (run for run in self.runs if run.site == self.site and run.valid_time)
        limits = sum(entry.site == self.site for entry in self.limits)
        return (
            len(self.samples.get(self.site, ()))
            + sum(map(self.rows_of, runs))
            + limits
            + bool(self.forecast)
        )

    def encode(self) -> bytes:
        # Each needs few of the fields, and most are pulses, one a minute for each site.
        given = {name for name, value in vars(self).items() if value or value == 0}
        return self.model_dump_json(include=given | {"site"}).encode()
