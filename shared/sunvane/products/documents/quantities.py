"""Power in another unit, worked out in decimals so that 4100 kW is 4.1 MW and no digit is added."""

from decimal import ROUND_HALF_UP, Context, Decimal

from sunvane.core.site import WATTS
from sunvane.core.times import HOUR

_WIDE = Context(prec=60, rounding=ROUND_HALF_UP)


def converted(power: float, unit: str, to: str, step: int) -> Decimal:
    """`to` is a unit of power, or one of energy such as MWh for the energy of a `step`."""
    amount = Decimal(repr(power)) * int(WATTS[unit]) / int(WATTS[to.removesuffix("h")])
    return amount * step / HOUR if to.endswith("h") else amount


def rounded(amount: Decimal, digits: int | None) -> Decimal:
    """With exactly `digits` decimals, or else with as many as it needs. Never -0."""
    exact = amount.normalize(_WIDE)
    amount = exact if digits is None else exact.quantize(Decimal(10) ** -digits, context=_WIDE)
    return amount or amount.copy_abs()
