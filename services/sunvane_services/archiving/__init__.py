"""Archiving: buffers each site's inputs, forecasts and products in state, and writes them to Parquet."""

from collections import defaultdict

import pyarrow as pa

from sunvane.core.times import DAY, Time
from sunvane.messages import (
    INPUT,
    Availability,
    Envelope,
    Message,
    Readings,
    Tick,
    Weather,
    topics,
)
from sunvane.messages.context import Context
from sunvane.messages.state import State
from sunvane.messages.tables import (
    availability_table,
    readings_table,
    weather_table,
)
from sunvane.products.registry import publications_by_topic
from sunvane.storage.archive import INPUT_KINDS, Archive
from sunvane.streams.log import Record
from sunvane.streams.service import Service

_MAX_BUFFER_BYTES = 8 << 20
_ARCHIVED_INPUTS = ("readings", "weather", "availability")
_PUBLICATIONS = publications_by_topic()


class _Issued(Message):
    """All that is read of a forecast or a product until its file is written."""

    issue_time: Time


class Archiver(Service):
    """A file's name and content follow from the log alone, so writing it twice does no harm."""

    group = "archiving"
    topics = (topics.INPUTS, *_PUBLICATIONS)

    def __init__(self, archive: Archive) -> None:
        self._archive = archive

    def handle(self, record: Record, context: Context) -> bool:
        buffer = _Buffer(self._archive, record.topic, context)
        if record.topic != topics.INPUTS:
            issue_time = _Issued.model_validate_json(record.value).issue_time
            buffer.write_if_new_day(issue_time)
            buffer.add(record.value, issue_time)
        elif (message := Envelope.model_validate_json(record.value)).type in _ARCHIVED_INPUTS:
            buffer.add(record.value, int(record.time))
        elif message.type == "tick":
            buffer.write_if_new_day(message.available_at)
            if Tick.model_validate_json(record.value).rewound:
                for topic in _PUBLICATIONS:
                    _Buffer(self._archive, topic, context).rewind()
                buffer.rewind()
        elif message.type == "refit":
            # Pass a refit to the trainer only once the archive has all the input before it.
            buffer.write()
            context.send(topics.REFITS, INPUT.validate_json(record.value))
        buffer.save()
        return True

    def write_all(self, context: Context) -> None:
        """Write a site's buffered messages now, without waiting for its day to end."""
        for topic in self.topics:
            (buffer := _Buffer(self._archive, topic, context)).write()
            buffer.save()


def files_written(state: State) -> dict[str, int]:
    """For each kind, the number of the last message that is in a file."""
    counts: dict[str, int] = {}
    for topic in Archiver.topics:
        received = state.get_json(f"meta/{topic}", {"count": 0})["count"]
        count = received - len(state.scan(f"held/{topic}/"))
        kinds = INPUT_KINDS if topic == topics.INPUTS else (_PUBLICATIONS[topic].name,)
        counts |= dict.fromkeys(kinds, count)
    return counts


class _Buffer:
    """The messages of one site and topic that are not yet in a file."""

    def __init__(self, archive: Archive, topic: str, context: Context) -> None:
        self._archive, self._topic, self._context = archive, topic, context
        self._prefix = f"held/{topic}/"
        self._meta = context.get_json(
            f"meta/{topic}", {"count": 0, "bytes": 0, "day": 0, "time": 0}
        )

    def add(self, value: bytes, time: int) -> None:
        if self._meta["bytes"] > _MAX_BUFFER_BYTES:
            self.write()
        self._meta["count"] += 1
        self._meta["bytes"] += len(value)
        self._meta["time"] = max(self._meta["time"], time)
        self._context.put(f"{self._prefix}{self._meta['count']:012d}", value)

    def write_if_new_day(self, time: int) -> None:
        if time // DAY > self._meta["day"]:
            self._meta["day"] = time // DAY
            self.write()

    def rewind(self) -> None:
        """After the site's clock is set back, files must not be named after the later time."""
        self.write()
        self._meta |= {"day": 0, "time": 0}
        self.save()

    def write(self) -> None:
        rows = self._context.scan(self._prefix)
        file = self._context.key, self._meta["count"], self._meta["time"]
        if self._topic == topics.INPUTS:
            tables: defaultdict[str, list[pa.Table]] = defaultdict(list)
            for number, value in rows:
                if isinstance(message := INPUT.validate_json(value), Readings):
                    tables["readings"].append(readings_table(message))
                elif isinstance(message, Weather):
                    tables["nwp"].append(weather_table(message, int(number)))
                elif isinstance(message, Availability):
                    tables["availability"].append(availability_table(message))
            for kind, parts in tables.items():
                self._archive.write(kind, *file, parts)
        elif rows:
            publication = _PUBLICATIONS[self._topic]
            messages = [publication.decode(value) for _, value in rows]
            self._archive.write_new(publication, *file, messages)
        self._context.delete_range(self._prefix)
        self._meta["bytes"] = 0

    def save(self) -> None:
        self._context.put_json(f"meta/{self._topic}", self._meta)
