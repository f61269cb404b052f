"""Messages as tables, and tables as CSV, Excel or Parquet."""

import io
from collections.abc import Sequence
from typing import Literal

import pandas as pd

from sunvane.archive import forecast_table
from sunvane.messages import DayAhead, Forecast
from sunvane.spreadsheets import write_csv, write_workbook
from sunvane.times import iso, zone_of

FileFormat = Literal["csv", "xlsx", "parquet"]
MEDIA_TYPES = {
    "csv": "text/csv",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "parquet": "application/vnd.apache.parquet",
}


def forecast_frame(messages: Sequence[Forecast]) -> pd.DataFrame:
    """A row for each step, in the layout of a backtest's forecasts. Market days also have their bids."""
    frame: pd.DataFrame = forecast_table(messages).drop_columns("details").to_pandas()
    limited = (name for m in messages for name in m.delivered_quantiles or ())
    extra: dict[str, list[object]] = {
        f"delivered_{name}": [
            value
            for m in messages
            for value in (m.delivered_quantiles or m.quantiles).get(name, [None] * len(m.mean))
        ]
        for name in sorted(set(limited))
    }
    if any(m.guessed for m in messages):
        extra["guessed"] = [own for m in messages for own in m.guessed or [False] * len(m.mean)]
    if days := [message for message in messages if isinstance(message, DayAhead)]:
        steps = [(day, end) for day in days for end in day.valid_time]
        changes = [
            next((own for own in reversed(day.overrides) if end in own.valid_time), None)
            for day, end in steps
        ]
        extra |= {
            "day": [str(day.day) for day, _ in steps],
            "revision": [day.revision for day, _ in steps],
            "local_start": [
                pd.Timestamp(end - day.step_seconds, unit="s", tz=zone_of(day.timezone)).isoformat()
                for day, end in steps
            ],
            "bid": [bid for day in days for bid in day.bid],
            "overridden_by": [own and own.who for own in changes],
            "overridden_at": [own and iso(own.time) for own in changes],
            "overridden_why": [own and own.why for own in changes],
        }
    return pd.concat([frame, pd.DataFrame(extra, frame.index)], axis=1)


def as_file(frame: pd.DataFrame, kind: FileFormat) -> bytes:
    if kind == "parquet":
        return frame.to_parquet(index=False)
    # Excel has no zones, so times are written as text that names theirs.
    times = frame.select_dtypes("datetimetz")
    frame = frame.assign(**{str(n): times[n].dt.strftime("%Y-%m-%dT%H:%M:%SZ") for n in times})
    if kind == "xlsx":
        return write_workbook(frame)
    write_csv(frame, text := io.StringIO())
    return text.getvalue().encode()
