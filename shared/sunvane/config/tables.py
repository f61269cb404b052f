"""The small tables of `sunvane.toml`."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    model_validator,
)

from sunvane.core.locations import Location
from sunvane.core.site import Name, Settings
from sunvane.core.times import DAY, HOUR, MINUTE, Calendar, Delay, Duration
from sunvane.models.features import MAX_TRAINING_SPAN
from sunvane.readers.settings import ExportFormat, listed

LIVE_QUANTILES = (1, *range(5, 100, 5), 99)


def _increasing(values: tuple[int, ...]) -> tuple[int, ...]:
    if not values or list(values) != sorted(set(values)):
        raise ValueError("give at least one number, in increasing order")
    return values


Locations = Annotated[tuple[Location, ...], BeforeValidator(listed)]
Percents = Annotated[tuple[Annotated[int, Field(ge=1, le=99)], ...], AfterValidator(_increasing)]
Hours = Annotated[tuple[Annotated[int, Field(ge=1, le=72)], ...], AfterValidator(_increasing)]


InputKind = Literal["readings", "nwp", "availability", "prices", "trades"]


class HistoryFiles(Settings):
    nwp: Locations = ()
    readings: Locations = ()
    availability: Locations = ()
    forecasts: Locations = ()


def _topic_filter(text: str) -> str:
    level = r"(\+|[^/+#\x00]*)"
    plain = re.sub(r"^\$share/[^/+#]+/(?=.)", "", text)
    if (
        not text
        or plain.startswith("$share/")
        or not re.fullmatch(rf"({level}/)*({level}|#)", plain)
    ):
        raise ValueError(
            "not an MQTT topic filter: + and # stand for whole levels, and # comes last"
        )
    return text


class MeterSource(ExportFormat):
    site: str | None = None
    history: Locations = ()
    watch: Locations = ()
    mqtt: Annotated[str, AfterValidator(_topic_filter)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.sum_by and (self.watch or self.mqtt) and not self.parts:
            raise ValueError("set parts too: a live file may not yet hold every turbine")
        return self


class Mqtt(Settings):
    host: str = "localhost"
    port: int | None = Field(None, ge=1, le=65535)
    tls: bool = False
    ca_file: Location | None = None
    username: str | None = None


class Gateway(Settings):
    requests_per_second: float = Field(500, gt=0)
    open_metrics: bool = False


class Token(Settings):
    name: Name
    env: str | None = Field(None, pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")
    file: Location | None = None
    write: bool = False
    sites: tuple[str, ...] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.env is None) == (self.file is None):
            raise ValueError("give either env or file")
        return self


class Ingestion(Settings):
    min_coverage: float = Field(0.75, gt=0, le=1)
    run_deadline: Duration = 10 * MINUTE
    file_settle: Delay = 5
    max_jump: Annotated[Duration, Field(ge=DAY)] = 14 * DAY


class Forecasting(Settings):
    models: tuple[str, ...] | None = None
    official: str | None = None
    every: Duration = HOUR
    quantiles: Percents = LIVE_QUANTILES
    cache_mb: int = Field(2000, ge=0)


class Training(Settings):
    refit: Calendar = "weekly"
    warm_up: Duration = 28 * DAY
    fleet: bool = True
    fleet_only_below_kw: float = Field(0, ge=0)


class Verification(Settings):
    lead_bands: Hours = (1, 6, 12, 24, 48, 72)
    corrections: Annotated[Duration, Field(ge=31 * DAY, le=370 * DAY)] = 35 * DAY
    all_hours: bool = False
    metrics: Literal["all", "brief"] | None = None
    vendors: tuple[Name, ...] = Field((), max_length=20)
    cache_mb: int = Field(200, ge=0)


class WarnFrom(Settings):
    """The probability from which a warning becomes an alert."""

    storm: float = Field(0.2, ge=0.1, le=1)
    ramp: float = Field(0.5, ge=0.25, le=1)
    icing: float = Field(0.5, ge=0.1, le=1)
    snow: float = Field(0.5, ge=0.1, le=1)


class Alerts(Settings):
    warn_from: WarnFrom = WarnFrom()
    patience: float = Field(1, ge=0.25, le=10)
    refit: bool = False
    webhook: str | None = Field(None, pattern=r"^https?://")


class Streams(Settings):
    prefix: str = Field("sunvane", pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,99}$")
    retention: Annotated[Duration, Field(ge=HOUR)] = 7 * DAY


class Kafka(Settings):
    servers: str = "localhost:9092"
    partitions: int = Field(12, ge=1, le=10_000)
    replication: int | None = Field(None, ge=1)
    timeout: Annotated[Duration, Field(ge=2, le=5 * MINUTE)] = 30
    compression: Literal["none", "gzip", "lz4", "snappy", "zstd"] = "zstd"
    tls: bool = False
    ca_file: Location | None = None
    cert_file: Location | None = None
    key_file: Location | None = None
    sasl: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.ca_file or self.cert_file or self.key_file) and not self.tls:
            raise ValueError("certificates are given, so set tls = true")
        return self


def _at_least(seconds: int, reason: str) -> AfterValidator:
    def check(value: int) -> int:
        if value < seconds:
            raise ValueError(f'give at least "{seconds // DAY}d", {reason}')
        return value

    return AfterValidator(check)


_KeptOutput = Annotated[
    Duration, _at_least(40 * DAY, "so that a month can still be scored and settled")
]
_KeptWeather = Annotated[Duration, _at_least(MAX_TRAINING_SPAN, "which is what models learn from")]


class Storage(Settings):
    archive: Location | None = None
    models: Location | None = None
    pack: bool = True
    compact: bool = False
    keep_forecasts: _KeptOutput | None = None
    keep_products: _KeptOutput | None = None
    keep_weather: _KeptWeather | None = None

    @property
    def prunes(self) -> bool:
        return any((self.compact, self.keep_forecasts, self.keep_products, self.keep_weather))

    def locations(self, data: Path) -> tuple[str, str]:
        """Of the archive and the models, which are under `data` unless set here."""
        return self.archive or str(data.resolve() / "archive"), self.models or str(
            data.resolve() / "models"
        )
