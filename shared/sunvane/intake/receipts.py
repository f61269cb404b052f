"""What became of a request's rows, as it travels from the inboxes to the gateway."""

from sunvane.messages import Message


class Outcome(Message):
    """The gateway sends the first, which says how many more to expect: one from each delivery."""

    receipt: str
    expected: int | None = None
    accepted: int = 0
    rejected: int = 0
    origins: list[str] = []
    reasons: list[str] = []
