"""Units of power and energy."""

import re

from sunvane.core.errors import InputError, shown
from sunvane.core.site import WATTS

UNITS = {**WATTS, **{f"{name}h": scale for name, scale in WATTS.items()}}
_SPELLINGS = {name.lower(): name for name in UNITS} | {"watt": "W", "watts": "W"}
_WORD = r"([kmg]?wh?|watts?)(?:ac|dc)?"
_MENTIONS = (
    re.compile(rf"[\[(]\s*(?:in )?{_WORD}\s*[\])]", re.I),
    re.compile(rf"(?:^|[ _/,:-]){_WORD}$", re.I),
    re.compile(r"(?:^|(?<!\d) |[_(\[])([kmg]wh?|wh)[ _,]", re.I),  # not "10 kW roof"
)
# Yields and prices, such as kWh/kW and EUR/MWh.
_RATIO = re.compile(r"(?:\b[kmg]?wh?|eur|usd|gbp|aud|ct|[€$£]) ?/ ?[kmg]?wh?p?", re.I)


def check_unit(text: str) -> str:
    if (unit := _SPELLINGS.get(text.strip().lower())) is None:
        raise InputError(f"{shown(text)} is not one of {', '.join(UNITS)}")
    return unit


def unit_in(heading: str) -> str | None:
    """The unit in a heading such as `Power [kW]`, `ac_power_w` or `kWh`."""
    text = _RATIO.sub("", heading).strip()
    match = next(filter(None, (pattern.search(text) for pattern in _MENTIONS)), None)
    if re.search(r"(?i)\b[kmg] wh?\b", text):  # "K W" may be kW, or the watts of inverter K
        return None
    # mW is either milliwatts or a slip.
    return _SPELLINGS[match[1].lower()] if match and not match[1].startswith("mW") else None


def is_energy(unit: str) -> bool:
    return unit.endswith("h")
