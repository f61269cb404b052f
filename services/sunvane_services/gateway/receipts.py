"""Receipts: what became of each request's rows, kept in the view under the empty key."""

import secrets
import time
from contextlib import suppress

from sunvane.core.times import HOUR
from sunvane.messages.context import Context
from sunvane.messages.http import Receipt, Refused
from sunvane.messages.internal import ReceiptUpdate
from sunvane.messages.state import State, StateStore, stamp
from sunvane.streams.log import Record
from sunvane_services.gateway.peers import ShardError

KEPT = 6 * HOUR
MAX_REASONS = 100
_MAX_WAIT, _POLL_INTERVAL, _BACKLOG_MEMORY = 1.0, 0.01, 30  # seconds


def new_id(now: float) -> str:
    """An id that sorts by time and cannot be guessed."""
    return f"{stamp(int(now))}-{secrets.token_hex(10)}"


def gather(record: Record, context: Context) -> None:
    outcome = ReceiptUpdate.model_validate_json(record.value)
    row = f"receipt/{outcome.receipt}"
    tally = context.get_json(row, {"opened": None, "late": 0, "reasons": [], "heard": 0})
    if outcome.expected is not None:
        tally["opened"] = outcome.model_dump()
        context.put_json("last-receipt", outcome.receipt)
    else:
        tally["late"], tally["heard"] = tally["late"] + outcome.rejected, tally["heard"] + 1
        tally["reasons"] = [*tally["reasons"], *outcome.reasons][:MAX_REASONS]
    context.put_json(row, tally)
    # Expiry goes by the requests' times, not the clock, so that a backlog drops no receipt.
    context.delete_range("receipt/", stamp(int(outcome.receipt[:10]) - KEPT))


def receipt_of(
    opened: ReceiptUpdate,
    rejected_later: int = 0,
    reasons: list[str] | None = None,
    answered: int = 0,
) -> Receipt:
    refused = [
        *zip(opened.origins, opened.reasons, strict=True),
        *(("ingestion", r) for r in reasons or ()),
    ]
    return Receipt(
        accepted=max(opened.accepted - rejected_later, 0),
        rejected=opened.rejected + rejected_later,
        reasons=[Refused(origin=origin, reason=why) for origin, why in refused[:MAX_REASONS]],
        id=opened.receipt,
        pending=answered < (opened.expected or 0),
    )


def latest(rows: StateStore) -> str:
    return str(State("", rows).get_json("last-receipt", ""))


def look_up(rows: StateStore, receipt: str) -> Receipt | None:
    tally = State("", rows).get_json(f"receipt/{receipt}")
    if tally is None or tally["opened"] is None:
        return None
    return receipt_of(
        ReceiptUpdate(**tally["opened"]), tally["late"], tally["reasons"], tally["heard"]
    )


class ReceiptWaiter:
    """Waits briefly for an outcome, unless the last wait timed out and the services still lag."""

    def __init__(self) -> None:
        self._timed_out: str | None = None  # the id of the last receipt that timed out

    def outcome(self, rows: StateStore, opened: ReceiptUpdate, running: bool) -> Receipt:
        # The rows are in the log by now, so the request has succeeded even if its outcome is unknown.
        with suppress(ShardError):
            return self._wait(rows, opened, running)
        return receipt_of(opened)

    def _wait(self, rows: StateStore, opened: ReceiptUpdate, running: bool) -> Receipt:
        earlier = look_up(rows, self._timed_out) if self._timed_out else None
        behind = self._timed_out is not None and (earlier is None or earlier.pending)
        if int(opened.receipt[:10]) - int((self._timed_out or "0")[:10]) > _BACKLOG_MEMORY:
            behind = False
        worth_waiting = running and opened.expected and not behind
        deadline = time.monotonic() + (_MAX_WAIT if worth_waiting else 0)
        while time.monotonic() < deadline:
            time.sleep(_POLL_INTERVAL)
            if (receipt := look_up(rows, opened.receipt)) and not receipt.pending:
                self._timed_out = None
                return receipt
        if opened.expected:
            self._timed_out = opened.receipt
        return receipt_of(opened)
