"""Archiving: collects each site's inputs and forecasts in state, and writes them to Parquet."""

from collections import defaultdict

import pyarrow as pa

from sunvane.core.times import DAY
from sunvane.messages import (
    INPUT,
    Availability,
    DayAhead,
    Envelope,
    Forecast,
    ForecastHeader,
    Readings,
    Tick,
    Weather,
    topics,
)
from sunvane.messages.context import Context
from sunvane.messages.state import State
from sunvane.messages.tables import (
    availability_table,
    forecast_table,
    readings_table,
    weather_table,
)
from sunvane.storage.archive import Archive, ArchiveKind
from sunvane.streams.log import Record
from sunvane.streams.service import Service

_FILE_BYTES = 8 << 20
_KINDS: dict[str, ArchiveKind] = {
    topics.MODEL_FORECASTS: "forecasts",
    topics.OFFICIAL: "official",
    topics.DAY_AHEAD: "day-ahead",
}


class Archiver(Service):
    """A file's name and content follow from the log alone, so writing it twice does no harm."""

    group = "archiving"
    topics = (topics.INPUTS, *_KINDS)

    def __init__(self, files: Archive) -> None:
        self._files = files

    def handle(self, record: Record, context: Context) -> bool:
        held = _Held(self._files, record.topic, context)
        if record.topic != topics.INPUTS:
            issue_time = ForecastHeader.model_validate_json(record.value).issue_time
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
                for topic in _KINDS:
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
        kinds = [_KINDS[topic]] if topic in _KINDS else ["readings", "nwp", "availability"]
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
        tables: defaultdict[ArchiveKind, list[pa.Table]] = defaultdict(list)
        held = self._context.scan(self._prefix)
        if self._topic == topics.INPUTS:
            for number, value in held:
                if isinstance(message := INPUT.validate_json(value), Readings):
                    tables["readings"].append(readings_table(message))
                elif isinstance(message, Weather):
                    tables["nwp"].append(weather_table(message, int(number)))
                elif isinstance(message, Availability):
                    tables["availability"].append(availability_table(message))
        elif held:
            shape = DayAhead if self._topic == topics.DAY_AHEAD else Forecast
            messages = [shape.model_validate_json(value) for _, value in held]
            place = _KINDS[self._topic], self._context.key, self._meta["count"], self._meta["time"]
            if fresh := self._files.unwritten(*place, messages):
                tables[place[0]].append(forecast_table(fresh))
        for kind, parts in tables.items():
            self._files.write(
                kind, self._context.key, self._meta["count"], self._meta["time"], parts
            )
        self._context.delete_range(self._prefix)
        self._meta["bytes"] = 0

    def save(self) -> None:
        self._context.put_json(f"meta/{self._topic}", self._meta)
