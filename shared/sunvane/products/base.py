"""What a market product must define. `registry.py` lists the products."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from datetime import date, timedelta
from typing import Generic, Protocol, TypeVar, cast

import orjson
import pandas as pd
import pyarrow as pa

from sunvane.config import Config
from sunvane.core.site import Site
from sunvane.messages import Forecast, Message
from sunvane.messages.context import Context
from sunvane.messages.internal import DeskMessage
from sunvane.messages.tables import F, forecast_frame, forecast_table, forecasts_in, time_column


class ProductMessage(Protocol):
    """A `Message` with these four fields. Site, day and revision identify it."""

    @property
    def site(self) -> str: ...
    @property
    def issue_time(self) -> int: ...
    @property
    def day(self) -> date: ...
    @property
    def revision(self) -> int: ...

    def encode(self) -> bytes: ...


M = TypeVar("M")
P = TypeVar("P", bound=ProductMessage)


class Publication(ABC, Generic[M]):
    """A topic whose messages are archived and exported: forecasts, or a market product."""

    name: str  # its folder in the archive
    topic: str
    message_type: type[M]

    def decode(self, data: bytes) -> M:
        return cast(M, cast(Message, self.message_type).model_validate_json(data))

    @abstractmethod
    def identity(self, message: M) -> Hashable:
        """What tells a site's messages apart, so that none is archived twice."""

    @abstractmethod
    def to_frame(self, messages: Sequence[M]) -> pd.DataFrame:
        """The table that users get: as CSV, Excel or Parquet, and from the client."""

    @abstractmethod
    def to_table(self, messages: Sequence[M]) -> pa.Table:
        """The table that is archived. It has the site's id in the column `site`, and only there."""

    @abstractmethod
    def from_table(self, table: pa.Table) -> Iterator[M]:
        """The inverse of `to_table`."""


class ForecastPublication(Publication[F]):
    """Forecasts, or messages that extend `Forecast`, with a row for each step."""

    def identity(self, message: F) -> Hashable:
        return message.model, message.issue_time

    def to_frame(self, messages: Sequence[F]) -> pd.DataFrame:
        return forecast_frame(messages)

    def to_table(self, messages: Sequence[F]) -> pa.Table:
        return forecast_table(messages, delivered=True)

    def from_table(self, table: pa.Table) -> Iterator[F]:
        return forecasts_in(table, self.message_type)


class MarketProduct(Publication[P]):
    """Something that the desk publishes for each site or portfolio in a market.

    A subclass sets `name`, `topic`, `message_type` and `summary`, and defines `on_forecast` and
    `to_frame`. `name` is also its route (`/sites/SITE/NAME`), its kind of event and its schema.
    All products share the desk's state, so a new one starts its row names with `NAME/`.
    """

    summary: str  # for the API's and the topics' descriptions
    days_ahead = 0  # from the day of issue to the market day
    file_pattern: str | None = None  # of its files in the market's folder; None for no files
    summary_field: str | None = None  # the field of a site's summary that shows its latest day
    kept_revisions: int | None = None  # of a day, by the gateway; the archive has them all
    revised_for = timedelta(0)  # how long after its end a day may still be revised
    score_labels: tuple[str, ...] = ()  # those that `scored_as` gives
    replaceable_labels: tuple[str, ...] = ()  # of these, only an issue's last revision is scored

    @abstractmethod
    def on_forecast(self, config: Config, forecast: Forecast, context: Context) -> None:
        """Handle an official forecast. Publish with `context.send(self.topic, message)`."""

    def on_message(self, config: Config, message: DeskMessage, context: Context) -> None:
        """Handle a trader's request or the passing of time."""

    def on_sold(self, config: Config, day: date, time: int, context: Context) -> None:
        """A trade has changed what `TradeBook` holds of a day."""

    def on_override(self, config: Config, day: date, time: int, context: Context) -> None:
        """An override or a withdrawal has changed what `OverrideBook` holds of a day."""

    def scored_as(self, site: Site, message: P) -> tuple[str, Forecast] | None:
        """The label and the forecast under which it is verified; None if it is not."""
        return None

    def identity(self, message: P) -> Hashable:
        return message.issue_time, message.day, message.revision

    def to_table(self, messages: Sequence[P]) -> pa.Table:
        """A row for each message, with most of it as JSON in `details`."""
        details = [orjson.loads(message.encode()) for message in messages]
        return pa.table(
            {
                "site": [fields.pop("site") for fields in details],
                "issue_time": time_column([message.issue_time for message in messages]),
                "day": [message.day for message in messages],
                "revision": [message.revision for message in messages],
                "details": [orjson.dumps(fields).decode() for fields in details],
            }
        )

    def from_table(self, table: pa.Table) -> Iterator[P]:
        for row in table.select(["site", "details"]).to_pylist():
            yield self.message_type(**orjson.loads(row["details"]) | {"site": row["site"]})
