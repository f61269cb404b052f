"""A table as a CSV, Excel or Parquet file."""

import io
from typing import Literal

import pandas as pd

from sunvane.core.spreadsheets import write_csv, write_workbook

FileFormat = Literal["csv", "xlsx", "parquet"]
MEDIA_TYPES = {
    "csv": "text/csv",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "parquet": "application/vnd.apache.parquet",
}


def as_file(frame: pd.DataFrame, kind: FileFormat) -> bytes:
    if kind == "parquet":
        return frame.to_parquet(index=False)
    # Excel has no time zones, so times are written as ISO 8601 text in UTC.
    times = frame.select_dtypes("datetimetz")
    frame = frame.assign(**{str(n): times[n].dt.strftime("%Y-%m-%dT%H:%M:%SZ") for n in times})
    if kind == "xlsx":
        return write_workbook(frame)
    write_csv(frame, text := io.StringIO())
    return text.getvalue().encode()
