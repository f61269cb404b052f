"""Archiving: collects each site's inputs and forecasts in state, and writes them to Parquet."""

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

_FILE_BYTES = 8 << 20
_PUBLICATIONS = publications_by_topic()


class _Issued(Message):
    """All that is read of a forecast or a product until its file is written."""

    issue_time: Time


class Archiver(Service):
    """A file's name and content follow from the log alone, so writing it twice does no harm."""

    group = "archiving"
    topics = (topics.INPUTS, *_PUBLICATIONS)

    def __init__(self, files: Archive) -> None:
        self._files = files

    def handle(self, record: Record, context: Context) -> bool:
        held = _Held(self._files, record.topic, context)
        if record.topic != topics.INPUTS:
            issue_time = _Issued.model_validate_json(record.value).issue_time
            held.turn_day(issue_time)
            held.add(record.value, issue_time)
        elif (message := Envelope.model_validate_json(record.value)).type in (
            "readings",
            "weather",
            "availability",
        ):
            held.add(record.value, int(record.time))
        elif message.type == "tick":
            held.turn_day(message.available_at)
            if Tick.model_validate_json(record.value).rewound:
                for topic in _PUBLICATIONS:
                    _Held(self._files, topic, context).rewind()
                held.rewind()
        elif message.type == "refit":
            # The trainer hears of a refit only once the archive has all that came before it.
            held.write()
            context.send(topics.REFITS, INPUT.validate_json(record.value))
        held.save()
        return True

    def write_all(self, context: Context) -> None:
        """Write what a site holds now, without waiting for its day to end."""
        for topic in self.topics:
            (held := _Held(self._files, topic, context)).write()
            held.save()


def files_written(state: State) -> dict[str, int]:
    """For each kind, the number of the last message that is in a file."""
    found: dict[str, int] = {}
    for topic in Archiver.topics:
        count = state.get_json(f"meta/{topic}", {"count": 0})["count"] - len(
            state.scan(f"held/{topic}/")
        )
        kinds = INPUT_KINDS if topic == topics.INPUTS else (_PUBLICATIONS[topic].name,)
        found |= dict.fromkeys(kinds, count)
    return found


class _Held:
    """The messages of one site and topic that are not yet in a file."""

    def __init__(self, files: Archive, topic: str, context: Context) -> None:
        self._files, self._topic, self._context = files, topic, context
        self._prefix = f"held/{topic}/"
        self._meta = context.get_json(
            f"meta/{topic}", {"count": 0, "bytes": 0, "day": 0, "time": 0}
        )

    def add(self, value: bytes, time: int) -> None:
        if self._meta["bytes"] > _FILE_BYTES:
            self.write()
        self._meta["count"] += 1
        self._meta["bytes"] += len(value)
        self._meta["time"] = max(self._meta["time"], time)
        self._context.put(f"{self._prefix}{self._meta['count']:012d}", value)

    def turn_day(self, time: int) -> None:
        if time // DAY > self._meta["day"]:
            self._meta["day"] = time // DAY
            self.write()

    def rewind(self) -> None:
        """The site's clock was set back, so files are no longer named after the time that it had reached."""
        self.write()
        self._meta |= {"day": 0, "time": 0}
        self.save()

    def write(self) -> None:
        held = self._context.scan(self._prefix)
        file = self._context.key, self._meta["count"], self._meta["time"]
        if self._topic == topics.INPUTS:
            tables: defaultdict[str, list[pa.Table]] = defaultdict(list)
            for number, value in held:
                if isinstance(message := INPUT.validate_json(value), Readings):
                    tables["readings"].append(readings_table(message))
                elif isinstance(message, Weather):
                    tables["nwp"].append(weather_table(message, int(number)))
                elif isinstance(message, Availability):
                    tables["availability"].append(availability_table(message))
            for kind, parts in tables.items():
                self._files.write(kind, *file, parts)
        elif held:
            publication = _PUBLICATIONS[self._topic]
            messages = [publication.decode(value) for _, value in held]
            self._files.write_new(publication, *file, messages)
        self._context.delete_range(self._prefix)
        self._meta["bytes"] = 0

    def save(self) -> None:
        self._context.put_json(f"meta/{self._topic}", self._meta)
