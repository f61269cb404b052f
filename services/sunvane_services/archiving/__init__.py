"""Archiving: collects each site's inputs and forecasts in state, and writes them to Parquet."""

from collections import defaultdict

import pyarrow as pa

from sunvane import archive
from sunvane.archive import Archive, Kind
from sunvane.messages import (
    INPUT,
    Availability,
    DayAhead,
    Envelope,
    Forecast,
    Heading,
    Readings,
    Weather,
)
from sunvane.streams import topics
from sunvane.streams.log import Record
from sunvane.streams.service import Context, Service
from sunvane.times import DAY

_FILE_BYTES = 8 << 20
_KINDS: dict[str, Kind] = {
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
        held = _Held(self._files, record, context)
        if record.topic != topics.INPUTS:
            issue_time = Heading.model_validate_json(record.value).issue_time
            held.turn_day(issue_time)
            held.add(issue_time)
        elif (message := Envelope.model_validate_json(record.value)).type in (
            "readings",
            "weather",
            "availability",
        ):
            held.add(int(record.time))
        elif message.type == "tick":
            held.turn_day(message.available_at)
        elif message.type == "refit":
            # The trainer hears of a refit only once the archive has all that came before it.
            held.write()
            context.send(topics.REFITS, INPUT.validate_json(record.value))
        held.save()
        return True


class _Held:
    """The messages of one site and topic that are not yet in a file."""

    def __init__(self, files: Archive, record: Record, context: Context) -> None:
        self._files, self._record, self._context = files, record, context
        self._prefix = f"held/{record.topic}/"
        self._meta = context.get_json(
            f"meta/{record.topic}", {"count": 0, "bytes": 0, "day": 0, "time": 0}
        )

    def add(self, time: int) -> None:
        if self._meta["bytes"] > _FILE_BYTES:
            self.write()
        self._meta["count"] += 1
        self._meta["bytes"] += len(self._record.value)
        self._meta["time"] = max(self._meta["time"], time)
        self._context.put(f"{self._prefix}{self._meta['count']:012d}", self._record.value)

    def turn_day(self, time: int) -> None:
        if time // DAY > self._meta["day"]:
            self._meta["day"] = time // DAY
            self.write()

    def write(self) -> None:
        tables: defaultdict[Kind, list[pa.Table]] = defaultdict(list)
        held = self._context.scan(self._prefix)
        if self._record.topic == topics.INPUTS:
            for number, value in held:
                if isinstance(message := INPUT.validate_json(value), Readings):
                    tables["readings"].append(archive.readings_table(message))
                elif isinstance(message, Weather):
                    tables["nwp"].append(archive.weather_table(message, int(number)))
                elif isinstance(message, Availability):
                    tables["availability"].append(archive.availability_table(message))
        elif held:
            shape = DayAhead if self._record.topic == topics.DAY_AHEAD else Forecast
            messages = [shape.model_validate_json(value) for _, value in held]
            tables[_KINDS[self._record.topic]].append(archive.forecast_table(messages))
        for kind, parts in tables.items():
            self._files.write(
                kind, self._context.key, self._meta["count"], self._meta["time"], parts
            )
        self._context.delete_range(self._prefix)
        self._meta["bytes"] = 0

    def save(self) -> None:
        self._context.put_json(f"meta/{self._record.topic}", self._meta)
