"""A wind farm or solar plant, as a `[[site]]` table describes it."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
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
_USUAL_CUT_OUT = 25.0  # m/s


def _check_name(name: str) -> str:
    if not (0 < len(name.encode()) <= 80 and name.isprintable() and name == name.strip()):
        raise ValueError("a name has 1 to 80 bytes of printable text, with no space at its ends")
    return name


Name = Annotated[str, AfterValidator(_check_name)]
RampTime = Annotated[Duration, Field(ge=5 * MINUTE, le=8 * HOUR)]
GeneratingUnits = Annotated[
    tuple[tuple[Name, PositiveFloat], ...],
    BeforeValidator(lambda table: list(table.items()) if isinstance(table, dict) else table),
]


def digits_for(capacity: float) -> int:
    """Decimals that give power to a millionth of the capacity, which keeps messages short."""
    return 6 - math.ceil(math.log10(capacity))


def forecast_digits(capacity: float) -> int:
    """Decimals of a model's forecast: to between a ten- and a hundred-thousandth of the capacity.

    Further digits are noise that does not compress. Bids and sums keep those of `digits_for`.
    """
    return digits_for(capacity) - 1


class Settings(BaseModel):
    """A table of the configuration. A misspelt key is an error, not a silent default."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Site(Settings):
    """A wind farm or solar plant. The fields are the keys of a `[[site]]` table.

    Durations are given as text such as `"15min"`, and are held in seconds. A wrong or unknown field
    raises `pydantic.ValidationError`, which is a `ValueError`.

    Attributes:
        id: Up to 80 bytes of text. Required.
        kind: `"wind"` or `"solar"`. Required.
        capacity: Rated power, in `unit`. Required.
        name: Shown on pages. Default: the id.
        aliases: Other ids that input may use for the site. Default: none.
        generating_units: Its units as outage messages name them, each with its capacity in `unit`:
            `{"T_FARM-1": 400, "T_FARM-2": 400}`. Default: none.
        outages: Whether such messages `"cap"` its power, as a cable's limit does, or `"scale"` it, as
            stopped turbines do. Default: `"cap"`.
        unit: Of all the site's power: `"W"`, `"kW"`, `"MW"` or `"GW"`. Default: `"MW"`.
        max_power: The upper limit of forecasts, in `unit`. Default: the capacity or the highest
            plausible training reading, whichever is larger.
        step: The length of a forecast's intervals: 5, 10, 15, 30 or 60 minutes. Default: `"1h"`.
        reading_step: The time between the meter's readings. Default: detected.
        timezone: The zone of readings whose times have no offset, such as `"Europe/Berlin"` or
            `"UTC+01:00"`. Default: none, so that such readings are refused.
        latitude: Degrees north. Required for solar, and for weather from a grid.
        longitude: Degrees east. Required with `latitude`.
        altitude: Metres above sea level. Default: 0.
        tilt: Of the panels, or of a tracker's axis, in degrees from horizontal. Default: not known.
        azimuth: Of the same, in degrees clockwise from north. Default: not known.
        tracking: `"fixed"`, `"single-axis"` or `"dual-axis"`. Default: `"fixed"`.
        dc_capacity: The panels' peak power, in `unit`. Default: 1.1 times the capacity.
        hub_height: Metres above ground. Default: 100.
        power_curve: Pairs of wind speed in m/s and power in any unit, which is scaled to the
            capacity. Default: a typical farm's curve.
        cut_out: The wind speed at which turbines stop, in m/s. Default: where `power_curve` ends,
            or else 25.
        restart_speed: The wind speed below which they start again, in m/s. Default: 88% of the
            cut-out.
        ramp_size: The change that ramp warnings are for, in `unit`. Default: 40% of a wind farm's
            capacity.
        ramp_within: The time that such a change may take, up to 8 hours. Default: `"3h"`.
        capacity_before: Pairs of a date and the capacity until then, in `unit`. Default: none.
        neighbours: Ids of up to 32 sites whose weather and readings this one may use. Default: none.
        sources: Names of weather sources, the preferred one first. Default: all.
        combine: How forecasts from several sources are joined: `"weights"` or `"average"`.
            Default: `"weights"`.
        models: Names of the models to run. Default: those of the `[forecast]` table.
        official: The model whose forecast is the site's. Default: that of the `[forecast]` table.

    Examples:
        >>> site = Site(id="hill", kind="wind", capacity=4.2, step="15min")
        >>> site.step, site.unit, site.cut_out_speed
        (900, 'MW', 25.0)
    """

    id: Name
    kind: SiteKind
    capacity: float = Field(gt=0)
    name: str | None = Field(None, max_length=200)
    aliases: tuple[Name, ...] = Field((), max_length=32)
    generating_units: GeneratingUnits = Field((), max_length=200)
    outages: Literal["cap", "scale"] = "cap"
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
        total = sum(capacity for _, capacity in self.generating_units)
        if total and not 0.9 <= total / self.capacity <= 1.1:
            raise ValueError(
                f"generating_units add up to {total:g} {self.unit}, but the capacity is "
                f"{self.capacity:g}; list them all"
            )
        if self.id in self.neighbours or len(set(self.neighbours)) < len(self.neighbours):
            raise ValueError("neighbours must name other sites, each once")
        return self

    @property
    def cut_out_speed(self) -> float:
        """`cut_out`; or else where the power curve ends or falls back to 0; or else 25 m/s."""
        if self.cut_out or not self.power_curve:
            return self.cut_out or _USUAL_CUT_OUT
        last = max(row for row, (_, power) in enumerate(self.power_curve) if power)
        return self.power_curve[min(last + 1, len(self.power_curve) - 1)][0]

    @property
    def plausible_range(self) -> tuple[float, float]:
        """The range of valid readings. Plants draw a little at rest, and some exceed their stated capacity."""
        high = 1.05 * self.max_power if self.max_power else 1.5 * self.capacity
        return -0.1 * self.capacity, high

    def most_power(self, ends: Ints) -> Floats:
        """The upper limit of power in each interval, from `max_power` or the capacity at that time."""
        return (self.max_power or self.capacity) * self.built_share(ends)

    def built_share(self, ends: Ints) -> Floats:
        """The share of today's capacity that had been built in each interval."""
        share = np.ones(len(ends))
        for day, capacity in sorted(self.capacity_before, reverse=True):
            share[ends <= day] = capacity / self.capacity
        return share
