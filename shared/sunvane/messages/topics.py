"""The topics, named without their prefix. A log adds the prefix where it stores them."""

RAW_NWP = "raw.nwp"
RAW_READINGS = "raw.readings"
RAW_AVAILABILITY = "raw.availability"
RAW_FORECASTS = "raw.forecasts"
RAW_PRICES = "raw.prices"
RAW_TRADES = "raw.trades"
INPUTS = "inputs"
MODEL_FORECASTS = "forecasts.models"
OFFICIAL = "forecasts.official"
DAY_AHEAD = "forecasts.day-ahead"
POSITION = "market.position"
SETTLEMENT = "market.settlement"
SCHEDULE = "market.schedule"
SCORES = "scores"
ALERTS = "alerts"
REJECTED = "rejected"

# Used between Sunvane's own services. Outside programs must not rely on these.
DELIVERIES = "internal.deliveries"
REFITS = "internal.refits"
MANIFESTS = "internal.manifests"
MEMBERS = "internal.members"
DESK = "internal.desk"
RECEIPTS = "internal.receipts"
ACKNOWLEDGEMENTS = "internal.acknowledgements"
FILES = "internal.files"
RETRIES = "internal.retries"  # every group reads it
CONFIG = "internal.config"
STATE = "internal.state."  # on Kafka, followed by a group's name

RAW = (RAW_NWP, RAW_READINGS, RAW_AVAILABILITY, RAW_FORECASTS, RAW_PRICES, RAW_TRADES)
# A system of any release has these. Without one, the prefix is wrong or the topic was deleted.
CORE = (
    RAW_NWP,
    RAW_READINGS,
    RAW_AVAILABILITY,
    RAW_FORECASTS,
    INPUTS,
    MODEL_FORECASTS,
    OFFICIAL,
    DAY_AHEAD,
    SCORES,
    ALERTS,
    REJECTED,
)
# `sunvane.streams.catalogue` adds the topics of further market products.
ALL = (
    *CORE,
    RAW_PRICES,
    RAW_TRADES,
    DELIVERIES,
    REFITS,
    MANIFESTS,
    MEMBERS,
    DESK,
    RECEIPTS,
    ACKNOWLEDGEMENTS,
    FILES,
    RETRIES,
    CONFIG,
)
