"""Receipts: what became of each request's rows, gathered in the view under the empty key."""

import secrets
import time

from sunvane.core.times import HOUR
from sunvane.messages.context import Context
from sunvane.messages.http import Receipt, Refused
from sunvane.messages.internal import ReceiptUpdate
from sunvane.messages.state import State, StateStore, stamp
from sunvane.streams.log import Record

KEPT = 6 * HOUR
MAX_REASONS = 100
_WAIT, _LOOK_EVERY, _RESPITE = 1.0, 0.01, 30  # seconds


def new_id(now: float) -> str:
    """It sorts by time, and cannot be guessed."""
    return f"{stamp(int(now))}-{secrets.token_hex(10)}"


def gather(record: Record, context: Context) -> None:
    outcome = ReceiptUpdate.model_validate_json(record.value)
    row = f"receipt/{outcome.receipt}"
    own = context.get_json(row, {"opened": None, "late": 0, "reasons": [], "heard": 0})
    if outcome.expected is not None:
        own["opened"] = outcome.model_dump()
        context.put_json("last-receipt", outcome.receipt)
    else:
        own["late"], own["heard"] = own["late"] + outcome.rejected, own["heard"] + 1
        own["reasons"] = [*own["reasons"], *outcome.reasons][:MAX_REASONS]
    context.put_json(row, own)
    # By the age of the requests, so that none is dropped while a backlog is worked off.
    context.delete_range("receipt/", stamp(int(outcome.receipt[:10]) - KEPT))


def receipt_of(
    opened: ReceiptUpdate, late: int = 0, reasons: list[str] | None = None, heard: int = 0
) -> Receipt:
    refused = [
        *zip(opened.origins, opened.reasons, strict=True),
        *(("ingestion", r) for r in reasons or ()),
    ]
    return Receipt(
        accepted=max(opened.accepted - late, 0),
        rejected=opened.rejected + late,
        reasons=[Refused(origin=origin, reason=why) for origin, why in refused[:MAX_REASONS]],
        id=opened.receipt,
        pending=heard < (opened.expected or 0),
    )


def latest(rows: StateStore) -> str:
    return str(State("", rows).get_json("last-receipt", ""))


def look_up(rows: StateStore, receipt: str) -> Receipt | None:
    own = State("", rows).get_json(f"receipt/{receipt}")
    if own is None or own["opened"] is None:
        return None
    return receipt_of(ReceiptUpdate(**own["opened"]), own["late"], own["reasons"], own["heard"])


class Waiter:
    """Waits a moment for an outcome, unless the last wait was in vain and the services are still behind."""

    def __init__(self) -> None:
        self._behind: str | None = None  # the last receipt that was given up on

    def outcome(self, rows: StateStore, opened: ReceiptUpdate, running: bool) -> Receipt:
        earlier = look_up(rows, self._behind) if self._behind else None
        behind = self._behind is not None and (earlier is None or earlier.pending)
        if int(opened.receipt[:10]) - int((self._behind or "0")[:10]) > _RESPITE:
            behind = False
        deadline = time.monotonic() + (_WAIT if running and opened.expected and not behind else 0)
        while time.monotonic() < deadline:
            time.sleep(_LOOK_EVERY)
            if (found := look_up(rows, opened.receipt)) and not found.pending:
                self._behind = None
                return found
        if opened.expected:
            self._behind = opened.receipt
        return receipt_of(opened)
