"""An `[nwp.NAME]` table: one weather source."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from sunvane.config.tables import Locations
from sunvane.core.times import DAY, HOUR, MINUTE, Day, Duration
from sunvane.readers.settings import WeatherFormat

_ModelName = Annotated[str, Field(pattern=r"^[a-z0-9_]{1,64}$")]
_Url = Annotated[str, Field(pattern=r"^https?://")]
_NEED_PROVIDER = {"model", "url", "contact", "members", "lead_step", "catch_up"}


class Source(WeatherFormat):
    delay: Duration = 0
    every: Annotated[Duration, Field(ge=5 * MINUTE)] | None = None
    history: Locations = ()
    watch: Locations = ()
    upgrades: tuple[Day, ...] = ()
    run_files: int | None = Field(None, ge=1)
    provider: str | None = Field(None, pattern=r"^[a-z0-9-]{1,64}$")
    model: _ModelName | None = None
    url: _Url | None = None
    contact: str | None = Field(None, pattern=r"^[!-~][ -~]{2,198}[!-~]$")  # goes into a header
    members: int | None = Field(None, ge=2)
    lead_step: Duration = 3 * HOUR
    catch_up: Annotated[Duration, Field(ge=DAY, le=30 * DAY)] = 7 * DAY
    open_meteo: _ModelName | None = None
    open_meteo_url: _Url | None = None

    @model_validator(mode="before")
    @classmethod
    def _expand_open_meteo(cls, table: object) -> object:
        """`open_meteo = MODEL` is short for that provider and model."""
        if isinstance(table, dict) and table.get("open_meteo"):
            return {"provider": "open-meteo", **table}
        return table

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.open_meteo and (self.provider != "open-meteo" or self.model):
            raise ValueError("give either open_meteo, or provider and model")
        if not self.provider and (
            unused := _NEED_PROVIDER & {*self.model_dump(exclude_defaults=True)}
        ):
            raise ValueError(f"{min(unused)} has no effect without provider")
        if self.lead_step not in (HOUR, 3 * HOUR, 6 * HOUR):
            raise ValueError("lead_step must be 1h, 3h or 6h")
        return self
