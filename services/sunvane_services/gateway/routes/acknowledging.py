"""Acknowledging an alert, of a site or of the whole fleet."""

import time

from fastapi import APIRouter, Depends, HTTPException

from sunvane.messages import topics
from sunvane.messages.control_room import AcknowledgementRequest
from sunvane.messages.http import Acknowledgement
from sunvane.messages.internal import AlertSeen
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.state import State
from sunvane_services.gateway.access import Grant
from sunvane_services.gateway.acknowledgements import acknowledgement_of, occurrence_of
from sunvane_services.gateway.common import Backend, Caller, RequestedSite, System
from sunvane_services.gateway.peers import ShardError

_MAX_WAIT, _POLL_INTERVAL = 1.0, 0.02  # seconds


async def _may_write(caller: Caller) -> None:
    caller.require(write=True)


async def _sees_the_fleet(caller: Caller) -> None:
    caller.require("")


router = APIRouter(dependencies=[Depends(_may_write)])


@router.post("/sites/{site:path}/acknowledgements", status_code=202)
def acknowledge(
    system: System, caller: Caller, past: RequestedSite, asked: AcknowledgementRequest
) -> Acknowledgement:
    """Record that someone has seen a raised alert. It stays raised, and in the metrics."""
    return _acknowledge(system, caller, past.site.id, asked)


@router.post("/acknowledgements", status_code=202, dependencies=[Depends(_sees_the_fleet)])
def acknowledge_for_the_fleet(
    system: System, caller: Caller, asked: AcknowledgementRequest
) -> Acknowledgement:
    """The same for an alert about the whole fleet. Needs a token for all sites."""
    return _acknowledge(system, caller, "", asked)


def _acknowledge(
    system: Backend, caller: Grant, site: str, asked: AcknowledgementRequest
) -> Acknowledgement:
    """Publish it, and wait briefly until the view shows it."""
    who, key = caller.signature(asked.who), f"{asked.name}/{asked.subject}"
    state = State(site, system.rows)
    status = state.get_json("status", {})
    if (raised := status.get("raised", {}).get(key)) is None:
        raise HTTPException(409, "that alert is not raised; it may have cleared")
    if asked.occurrence not in (None, occurrence_of(raised)):
        raise HTTPException(409, "that alert has cleared and been raised again; look at it anew")
    seen = AlertSeen(
        name=raised["name"],
        subject=raised["subject"],
        occurrence=occurrence_of(raised),
        detail=raised["detail"],
        who=who,
        time=int(time.time()),
        note=asked.note,
    )
    system.publish([Outgoing(topics.ACKNOWLEDGEMENTS, site, seen.encode())])
    system.snapshots.note_change(site)
    answer = Acknowledgement(who=who, time=seen.time, note=seen.note)
    deadline = time.monotonic() + _MAX_WAIT * system.running()
    while time.monotonic() < deadline and key in status["raised"]:
        if (shown := acknowledgement_of(status, key)) and Acknowledgement(**shown) == answer:
            break
        time.sleep(_POLL_INTERVAL)
        try:
            status = state.get_json("status", {})
        except ShardError:  # it is in the log all the same
            break
    return answer
