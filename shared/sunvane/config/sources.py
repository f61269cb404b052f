"""An `[nwp.NAME]` table: one weather source."""

from typing import Annotated

from pydantic import (
    Field,
)

from sunvane.config.tables import Locations
from sunvane.core.times import MINUTE, Day, Duration
from sunvane.readers.settings import WeatherFormat


class Source(WeatherFormat):
    delay: Duration = 0
    every: Annotated[Duration, Field(ge=5 * MINUTE)] | None = None
    history: Locations = ()
    watch: Locations = ()
    upgrades: tuple[Day, ...] = ()
    run_files: int | None = Field(None, ge=1)
    open_meteo: str | None = Field(None, pattern=r"^[a-z0-9_]{1,64}$")
    open_meteo_url: str | None = Field(None, pattern=r"^https?://")
