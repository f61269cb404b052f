"""JSON Schemas and an AsyncAPI document of the public topics. `make schemas` writes them."""

import json
import sys
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import TypeAdapter

from sunvane import messages
from sunvane.messages import topics
from sunvane.products.registry import PRODUCTS


class Channel(NamedTuple):
    schema: str
    message_type: Any
    summary: str


CHANNELS = {
    topics.RAW_NWP: Channel("raw-run", messages.RawRun, "Weather runs from outside producers"),
    topics.RAW_READINGS: Channel("raw-reading", messages.RawReading, "Readings from outside"),
    topics.RAW_AVAILABILITY: Channel(
        "raw-availability", messages.RawAvailability, "Outages and set points"
    ),
    topics.RAW_FORECASTS: Channel("raw-forecast", messages.RawForecast, "Vendors' forecasts"),
    topics.RAW_PRICES: Channel("raw-price", messages.RawPrice, "A market's prices"),
    topics.RAW_TRADES: Channel("raw-trade", messages.RawTrade, "Auction results and trades"),
    topics.INPUTS: Channel("input", messages.AnyInput, "Each site's checked and ordered inbox"),
    topics.MODEL_FORECASTS: Channel("forecast", messages.Forecast, "Every model's forecasts"),
    topics.OFFICIAL: Channel("forecast", messages.Forecast, "The forecast to act on"),
    **{p.topic: Channel(p.name, p.message_type, p.summary) for p in PRODUCTS},
    topics.SCORES: Channel("scores", messages.Scores, "Snapshots of rolling scores"),
    topics.ALERTS: Channel("alert", messages.Alert, "Alerts raised and cleared"),
    topics.REJECTED: Channel("rejected", messages.Rejected, "What was refused, with the reason"),
}


def _schema(topic: str, message_type: Any) -> dict[str, Any]:
    schema = TypeAdapter(message_type).json_schema(
        mode="validation" if topic in topics.RAW else "serialization",
        ref_template="#/definitions/{model}",
    )
    # Draft 7 is the one that AsyncAPI tools read, and it has neither of these two keywords.
    schema.pop("discriminator", None)
    if "$defs" in schema:
        schema["definitions"] = schema.pop("$defs")
    return {"$schema": "http://json-schema.org/draft-07/schema#", **schema}


def _asyncapi() -> dict[str, Any]:
    def message(channel: Channel) -> dict[str, Any]:
        schema = {"$ref": f"schemas/{channel.schema}.json"}
        payload = {"schemaFormat": "application/schema+json;version=draft-07", "schema": schema}
        return {channel.schema: {"payload": payload}}

    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "Sunvane",
            "version": "1",
            "description": "Keys are site ids. Read with isolation.level=read_committed.",
        },
        "defaultContentType": "application/json",
        "channels": {
            topic: {"address": f"sunvane.{topic}", "summary": c.summary, "messages": message(c)}
            for topic, c in CHANNELS.items()
        },
        "operations": {
            topic: {
                "action": "receive" if topic in topics.RAW else "send",
                "channel": {"$ref": f"#/channels/{topic}"},
            }
            for topic in CHANNELS
        },
    }


def documents() -> dict[str, str]:
    """Each file's text, by its path under `docs/`."""
    contents = {
        f"schemas/{c.schema}.json": _schema(topic, c.message_type) for topic, c in CHANNELS.items()
    }
    contents["asyncapi.json"] = _asyncapi()
    return {name: json.dumps(content, indent=2) + "\n" for name, content in contents.items()}


if __name__ == "__main__":
    for name, text in documents().items():
        (path := Path(sys.argv[1], name)).parent.mkdir(exist_ok=True)
        path.write_text(text)
