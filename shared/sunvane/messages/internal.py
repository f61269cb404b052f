"""Messages between Sunvane's own services. Outside programs must not rely on them."""

from sunvane.messages import (
    Availability,
    Forecast,
    Limit,
    Message,
    Override,
    RawPrice,
    RawTrade,
    Readings,
    VendorForecast,
    Withdrawal,
)


class MemberPower(Message):
    """Members' parts in the delivered mean of a portfolio's forecast."""

    issue_time: int
    step_seconds: int
    valid_time: list[int]
    members: dict[str, list[float]]


class DeskLimit(Message):
    entry: Availability
    until: int  # where the change ends, which may be where the entry that it replaces did


class DeskMessage(Message):
    """For one site's desk: a trader's request, checked input, or with none of them, the time."""

    time: int
    override: Override | None = None
    member_power: MemberPower | None = None  # with a member's override
    withdrawal: Withdrawal | None = None
    trades: list[RawTrade] = []
    prices: list[RawPrice] = []  # each has its `interval_start` and `available_at`
    readings: Readings | None = None  # the site's, or a member's
    limit: DeskLimit | None = None  # likewise
    vendor: VendorForecast | None = None
    receipt: str | None = None  # the sender waits for one update on this message under this id

    @property
    def is_pulse(self) -> bool:
        """Whether it tells only the time."""
        return not any(value for name, value in self if name not in ("version", "time"))


class MemberUpdate(Message):
    """What a portfolio hears: from a member's forecaster, a vendor or a trader, or of the time."""

    readings: Readings | None = None
    forecast: Forecast | None = None
    vendor: VendorForecast | None = None  # of the portfolio as a whole
    limits: list[Limit] = []  # with the forecast, for a portfolio that pools
    official: bool = False
    on_run: bool = False  # the forecast was caused by a weather run
    reissue: bool = False  # or by a change of availability, which waits for no other member
    time: int = 0
    coming: dict[str, int] = {}  # on the data clock: how far each member's input has been sent
    retract: bool = False  # that replaces what was said before, which went too far
    rewound: bool = False  # the member's clock was set back to its forecast's issue time
    desk: DeskMessage | None = None  # about a member's override, to be passed on


class ReceiptUpdate(Message):
    """The gateway sends the first, which says how many more to expect: one from each delivery."""

    receipt: str
    expected: int | None = None
    accepted: int = 0
    rejected: int = 0
    origins: list[str] = []
    reasons: list[str] = []


class AlertSeen(Message):
    """Someone has acknowledged one occurrence of an alert of the record's site."""

    name: str
    subject: str
    occurrence: int
    detail: str  # as it stood then
    who: str
    time: int
    note: str
