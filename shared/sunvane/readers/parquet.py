"""Parquet, through pyarrow."""

from sunvane.core.errors import InputError
from sunvane.readers.content import too_large
from sunvane.readers.sheets import Sheet, SheetRequest


def read_parquet(data: bytes, request: SheetRequest) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        if file.metadata.num_rows * file.metadata.num_columns * 8 > request.limit:
            raise too_large(request.limit)
        table = file.schema_arrow.empty_table() if request.head else file.read()
        rows = [list(row) for row in zip(*(c.to_pylist() for c in table.columns), strict=True)]
        return Sheet([table.column_names, *rows], list(range(len(rows) + 1)), "Parquet")
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"the Parquet data is damaged or cut short: {error}") from None
