"""A wind farm or solar plant, as a `[[site]]` table describes it."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PositiveFloat,
    model_validator,
)

from sunvane.core.arrays import Floats, Ints
from sunvane.core.times import HOUR, MINUTE, Day, Duration, Zone, format_duration

SiteKind = Literal["wind", "solar"]
Unit = Literal["W", "kW", "MW", "GW"]
WATTS = {"W": 1.0, "kW": 1e3, "MW": 1e6, "GW": 1e9}
STEPS = tuple(minutes * MINUTE for minutes in (5, 10, 15, 30, 60))


def _check_name(name: str) -> str:
    if not (0 < len(name.encode()) <= 80 and name.isprintable() and name == name.strip()):
        raise ValueError("a name has 1 to 80 bytes of printable text, with no space at its ends")
    return name


Name = Annotated[str, AfterValidator(_check_name)]
RampTime = Annotated[Duration, Field(ge=5 * MINUTE, le=8 * HOUR)]


def digits_for(capacity: float) -> int:
    """Decimals that give power to a millionth of the capacity, which keeps messages short."""
    return 6 - math.ceil(math.log10(capacity))


class Settings(BaseModel):
    """A table of the configuration. A misspelt key is an error, not a silent default."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Site(Settings):
    id: Name
    kind: SiteKind
    capacity: float = Field(gt=0)
    name: str | None = Field(None, max_length=200)
    aliases: tuple[Name, ...] = Field((), max_length=32)
    unit: Unit = "MW"
    max_power: float | None = Field(None, gt=0)
    step: Duration = HOUR
    reading_step: Duration | None = None
    timezone: Zone | None = None
    latitude: float | None = Field(None, ge=-90, le=90)
    longitude: float | None = Field(None, ge=-180, le=360)
    altitude: float = Field(0, ge=-500, le=9000)
    tilt: float | None = Field(None, ge=0, le=90)
    azimuth: float | None = Field(None, ge=0, le=360)
    tracking: Literal["fixed", "single-axis", "dual-axis"] = "fixed"
    dc_capacity: float | None = Field(None, gt=0)
    hub_height: float = Field(100, ge=5, le=400)
    power_curve: tuple[tuple[float, float], ...] = Field((), max_length=500)
    cut_out: float | None = Field(None, gt=0)
    restart_speed: float | None = Field(None, gt=0)
    ramp_size: float | None = Field(None, ge=0)
    ramp_within: RampTime = 3 * HOUR
    capacity_before: tuple[tuple[Day, PositiveFloat], ...] = ()
    neighbours: tuple[str, ...] = Field((), max_length=32)
    sources: tuple[str, ...] | None = None
    combine: Literal["weights", "average"] = "weights"
    models: tuple[str, ...] | None = None
    official: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.step not in STEPS:
            raise ValueError(f"step must be one of {', '.join(map(format_duration, STEPS))}")
        if self.reading_step is not None and (
            not self.reading_step or self.step % self.reading_step
        ):
            raise ValueError("reading_step must divide step")
        if self.kind == "solar" and (self.latitude is None or self.longitude is None):
            raise ValueError("a solar site needs latitude and longitude")
        speeds, powers = zip(*self.power_curve or [(0, 1)], strict=True)
        if list(speeds) != sorted(set(speeds)) or min(powers) < 0 or not max(powers):
            raise ValueError("power_curve takes [speed, power] pairs, with rising speeds")
        if self.restart_speed and self.restart_speed > self.cut_out_speed:
            raise ValueError(f"restart_speed must be at most the cut-out, {self.cut_out_speed:g}")
        if self.id in self.neighbours or len(set(self.neighbours)) < len(self.neighbours):
            raise ValueError("neighbours must name other sites, each once")
        return self

    @property
    def cut_out_speed(self) -> float:
        """`cut_out`; or else where the power curve ends or falls back to 0; or else 25 m/s."""
        if self.cut_out or not self.power_curve:
            return self.cut_out or 25.0
        last = max(row for row, (_, power) in enumerate(self.power_curve) if power)
        return self.power_curve[min(last + 1, len(self.power_curve) - 1)][0]

    @property
    def plausible_range(self) -> tuple[float, float]:
        """What a sound meter can read. Plants draw a little at rest, and some outgrow their listing."""
        high = 1.05 * self.max_power if self.max_power else 1.5 * self.capacity
        return -0.1 * self.capacity, high

    def most_power(self, ends: Ints) -> Floats:
        """What the plant can make in each interval, by its settings."""
        return (self.max_power or self.capacity) * self.built_share(ends)

    def built_share(self, ends: Ints) -> Floats:
        """How much of today's capacity stood in each interval."""
        share = np.ones(len(ends))
        for day, capacity in sorted(self.capacity_before, reverse=True):
            share[ends <= day] = capacity / self.capacity
        return share
