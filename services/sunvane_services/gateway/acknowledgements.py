"""Who has seen which alert, kept in the site's status row beside the alerts that are raised.

An acknowledgement names one occurrence of an alert: the offset of the record that raised it. So it
lapses when the alert is raised anew, in whatever order the two topics are read.
"""

from typing import Any

import orjson

from sunvane.messages import Alert
from sunvane.messages.internal import AlertSeen
from sunvane.streams.log import Record

_UNKNOWN = -1  # the occurrence of an alert that an earlier release stored


def after_alert(status: dict[str, Any], alert: Alert, record: Record) -> dict[str, Any]:
    """The status row's changed fields. An alert that is sent again while raised is the same occurrence."""
    key, raised = f"{alert.name}/{alert.subject}", dict(status.get("raised", {}))
    seen, earlier = dict(status.get("seen", {})), raised.pop(key, None)
    if alert.state == "raised":
        raised[key] = orjson.loads(record.value) | {
            "occurrence": occurrence_of(earlier) if earlier else record.offset,
            "since": earlier.get("since", earlier["time"]) if earlier else alert.time,
        }
    elif key in seen and seen[key]["occurrence"] < record.offset:
        del seen[key]
    return {"raised": raised, "seen": seen}


def after_acknowledgement(status: dict[str, Any], record: Record) -> dict[str, Any]:
    message, seen = AlertSeen.model_validate_json(record.value), status.get("seen", {})
    key = f"{message.name}/{message.subject}"
    if message.occurrence < seen.get(key, {}).get("occurrence", _UNKNOWN):
        return {}
    return {"seen": seen | {key: message.model_dump(exclude={"version", "name", "subject"})}}


def occurrence_of(raised: dict[str, Any]) -> int:
    return int(raised.get("occurrence", _UNKNOWN))


def acknowledgement_of(status: dict[str, Any], key: str) -> dict[str, Any] | None:
    """The acknowledgement of the alert that is raised under `key`, if it has one."""
    raised, seen = status["raised"][key], status.get("seen", {}).get(key)
    if seen is None or seen["occurrence"] != occurrence_of(raised):
        return None
    return {**seen, "changed_since": seen["detail"] != raised["detail"]}
