"""Alerts for what goes wrong before an inbox: refused input, connectors and the configuration."""

from sunvane.core.times import HOUR
from sunvane.messages import Rejected
from sunvane.messages.context import Context
from sunvane.streams.log import Record

_QUIET_FOR = HOUR


def saw_refusal(record: Record, context: Context, now: int) -> None:
    refusal = Rejected.model_validate_json(record.value)
    # An empty run and a failed service have alerts of their own. A message that names no known site
    # may come from anyone, so it is only counted.
    from_anyone = not context.key and refusal.origin.startswith(("POST ", "raw."))
    if refusal.kind == "input" and not from_anyone:
        context.put_json("refused", record.time)
        detail = f"Input was refused ({refusal.origin}): {refusal.reason}"
        context.alert("input-refused", "input", now, detail)


def saw_time(record: Record, context: Context, now: int) -> None:
    if record.time - context.get_json("refused", record.time) > _QUIET_FOR:
        context.delete("refused")
        context.alert("input-refused", "input", now, None)
