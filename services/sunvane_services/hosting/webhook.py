"""Sends each alert to a URL, at least once and in order."""

import html
import logging
import os

import httpx

from sunvane.config import Config
from sunvane.messages import Alert, topics
from sunvane.messages.context import Context
from sunvane.streams.log import Record
from sunvane.streams.service import Service

logger = logging.getLogger(__name__)


def webhook_of(config: Config) -> str | None:
    return os.environ.get("SUNVANE_WEBHOOK") or config.alerts.webhook


class Webhook(Service):
    group = "webhook"
    topics = (topics.ALERTS,)

    def __init__(self, config: Config) -> None:
        self._url = str(webhook_of(config))

    def handle(self, record: Record, context: Context) -> bool:
        alert = Alert.model_validate_json(record.value)
        text = f"{alert.site}: {alert.name} ({alert.subject}) {alert.state}. {alert.detail}".strip()
        # Chat services show `text`, and would take &, < and > as markup.
        text = html.escape(text, quote=False)
        body = {**alert.model_dump(mode="json"), "text": text}
        try:
            response = httpx.post(self._url, json=body, timeout=10)
        except httpx.HTTPError as error:  # its text holds the URL, which is often a secret
            raise ConnectionError(
                f"the webhook cannot be reached: {type(error).__name__}"
            ) from None
        if response.status_code >= 500 or response.status_code in (408, 429):
            raise ConnectionError(f"the webhook answered {response.status_code}")
        if not response.is_success:
            logger.warning("the webhook refused an alert with %d", response.status_code)
        return True
