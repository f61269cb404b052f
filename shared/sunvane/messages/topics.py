"""The topics, named without their prefix. A log adds the prefix where it stores them."""

from sunvane.core.times import DAY

RAW_NWP = "raw.nwp"
RAW_READINGS = "raw.readings"
RAW_AVAILABILITY = "raw.availability"
RAW_FORECASTS = "raw.forecasts"
INPUTS = "inputs"
MODEL_FORECASTS = "forecasts.models"
OFFICIAL = "forecasts.official"
DAY_AHEAD = "forecasts.day-ahead"
SCORES = "scores"
ALERTS = "alerts"
REJECTED = "rejected"

# Hand-overs between Sunvane's own services. Outside programs must not rely on these.
DELIVERIES = "internal.deliveries"
REFITS = "internal.refits"
MANIFESTS = "internal.manifests"
MEMBERS = "internal.members"
DESK = "internal.desk"
RECEIPTS = "internal.receipts"
RETRIES = "internal.retries"  # every group reads it
CONFIG = "internal.config"
STATE = "internal.state."  # on Kafka, followed by a group's name

RAW = (RAW_NWP, RAW_READINGS, RAW_AVAILABILITY, RAW_FORECASTS)
ALL = (
    *RAW,
    INPUTS,
    MODEL_FORECASTS,
    OFFICIAL,
    DAY_AHEAD,
    SCORES,
    ALERTS,
    REJECTED,
    DELIVERIES,
    REFITS,
    MANIFESTS,
    MEMBERS,
    DESK,
    RECEIPTS,
    RETRIES,
    CONFIG,
)


def retention(topic: str, configured: int) -> int:
    """Seconds that a topic keeps its messages."""
    if topic in (INPUTS, REJECTED, ALERTS, DAY_AHEAD):
        # A newly added model learns its recent readings from the inputs; people read the others.
        return max(configured, 40 * DAY)
    if topic == CONFIG:  # a process that starts with an old file learns of the new one here
        return max(configured, 400 * DAY)
    return min(configured, DAY) if topic in (SCORES, RECEIPTS) else configured
