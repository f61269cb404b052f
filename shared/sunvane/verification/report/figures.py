"""Numbers as a report writes them. A dash stands where a period is too short or calm to give one."""

import math


def percent(share: float, digits: int = 2) -> str:
    return f"{share:z,.{digits}%}" if math.isfinite(share) else "–"


def figure(value: float) -> str:
    """To three significant digits."""
    return f"{float(f'{value:.3g}'):z,g}" if math.isfinite(value) else "–"


def p_value(value: float) -> str:
    return "–" if math.isnan(value) else "< 0.001" if value < 0.001 else f"{value:.3f}"
