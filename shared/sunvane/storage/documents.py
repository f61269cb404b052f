"""The file of a market product's revision, the same for the market's folder and for the API."""

import hashlib
from typing import Any, NamedTuple

from sunvane.config import Config
from sunvane.messages import DayAhead
from sunvane.messages.documents import Schedule
from sunvane.products.base import MarketProduct, ProductMessage
from sunvane.products.documents.schedule_xml import schedule_xml
from sunvane.products.documents.template import filled_template
from sunvane.storage.exports import MEDIA_TYPES, as_file
from sunvane.storage.folder import safe_name

XML = "application/xml"
_MAX_NAME = 255  # of most file systems


class Document(NamedTuple):
    name: str
    media_type: str
    data: bytes


def _file_name(pattern: str, message: ProductMessage) -> str:
    site, fields = safe_name(message.site), {"day": message.day, "revision": message.revision}
    if len(pattern.format(site=site, **fields)) > _MAX_NAME:
        site = hashlib.sha256(site.encode()).hexdigest()[:16]
    return pattern.format(site=site, **fields)


def document_of(config: Config, product: MarketProduct[Any], message: ProductMessage) -> Document:
    market, pattern = config.markets.get(message.site), product.file_pattern or ""
    if isinstance(message, Schedule):
        pattern = market.schedule.file_name if market and market.schedule else pattern
        return Document(_file_name(pattern, message), XML, schedule_xml(message))
    if isinstance(message, DayAhead) and market and (template := market.template):
        data = filled_template(template, config.subjects[message.site], message)
        name = _file_name(template.file_pattern, message)
        return Document(name, MEDIA_TYPES[template.format], data)
    data = as_file(product.to_frame([message]), "csv")
    return Document(_file_name(pattern, message), MEDIA_TYPES["csv"], data)
