"""The files that `[history]` names."""

import fsspec

from sunvane.config import Config
from sunvane.errors import InputError
from sunvane.intake.checks import NEEDED, Checker, Stream
from sunvane.readers.table import MAX_UNPACKED_BYTES, read_table


def read_history(config: Config, checker: Checker) -> None:
    """Read every file. One that cannot be read at all is an error, before anything is used."""
    streams: dict[Stream, tuple[str, ...]] = {
        "readings": config.history.readings,
        "nwp": config.history.nwp,
    }
    for stream, locations in streams.items():
        for location in locations:
            try:
                with fsspec.open(location, expand=False) as file:
                    data = file.read(MAX_UNPACKED_BYTES + 1)
                if len(data) > MAX_UNPACKED_BYTES:
                    raise InputError(f"larger than the limit of {MAX_UNPACKED_BYTES >> 20} MiB")
                table = read_table(data, NEEDED[stream])
            except (OSError, InputError) as error:
                raise InputError(
                    f"{location}: {getattr(error, 'strerror', None) or error}"
                ) from None
            checker.take(stream, table, location)
