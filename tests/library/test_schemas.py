import json
from pathlib import Path

import jsonschema

from sunvane.core.times import DAY, iso
from sunvane.messages import topics
from sunvane.streams.catalogue import ALL_TOPICS
from sunvane.streams.schemas import CHANNELS, documents
from support.documents import SCHEDULE
from support.fleet import SITES, T0, make_config, reading, readings, run
from support.system import System

DOCS = Path(__file__).resolve().parents[2] / "docs"


def test_the_published_files_are_current():
    assert {name: (DOCS / name).read_text() for name in documents()} == documents(), "make schemas"
    assert set(CHANNELS) == {topic for topic in ALL_TOPICS if not topic.startswith("internal.")}


def test_real_messages_match_the_published_schemas(open_embedded, tmp_path):
    system = System(
        make_config(
            models=("persistence", "peen"),
            verification={"vendors": ["acme"]},
            market={"de": {"timezone": "Europe/Berlin", "schedule": SCHEDULE}},
        ),
        open_embedded(),
        tmp_path,
    )
    system.produce(topics.RAW_NWP, run(SITES["wind"], T0))
    limit = {"site": "hill", "start": iso(T0), "end": iso(T0 + DAY), "set_point": 9}
    system.produce(topics.RAW_AVAILABILITY, limit)
    offer = {"site": "hill", "model": "acme", "issue_time": iso(T0), "valid_time": [iso(T0 + DAY)]}
    system.produce(topics.RAW_FORECASTS, {**offer, "mean": [1]})
    system.produce(topics.RAW_READINGS, reading(T0, 1))
    system.produce(topics.RAW_PRICES, {"market": "de", "interval_end": iso(T0), "price": -1})
    system.produce(topics.RAW_TRADES, reading(T0 + DAY, 1))
    system.post("readings", [*readings(SITES["wind"], T0, T0 + 2 * DAY), {}])
    for topic, channel in CHANNELS.items():
        schema = json.loads((DOCS / f"schemas/{channel.schema}.json").read_text())
        jsonschema.Draft7Validator.check_schema(schema)
        records = list(system.log.read(topic))
        assert records, topic
        for record in records[:: len(records) // 8 + 1]:
            jsonschema.Draft7Validator(schema).validate(json.loads(record.value))
