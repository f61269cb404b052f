"""Every topic of a system, the market products' included, and how long each keeps its messages."""

from sunvane.core.times import DAY
from sunvane.messages import topics
from sunvane.products.registry import products_by_topic

ALL_TOPICS = tuple(dict.fromkeys([*topics.ALL, *products_by_topic()]))


def retention(topic: str, configured: int) -> int:
    """Seconds that a topic keeps its messages."""
    if topic == topics.POSITION:  # one comes with each forecast, and they are as large
        return configured
    if topic in (topics.INPUTS, topics.REJECTED, topics.ALERTS, topics.FILES, *products_by_topic()):
        # A newly added model learns its recent readings from the inputs; people read the others.
        return max(configured, 40 * DAY)
    if topic == topics.ACKNOWLEDGEMENTS:  # so that a rebuilt view has them with their alerts
        return retention(topics.ALERTS, configured)
    if topic == topics.CONFIG:  # a process that starts with an old file learns of the new one here
        return max(configured, 400 * DAY)
    return min(configured, DAY) if topic in (topics.SCORES, topics.RECEIPTS) else configured
