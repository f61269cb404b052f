"""Numbers as a report writes them. A dash stands where a period is too short or calm to give one."""

import math


def percent(share: float, digits: int = 2) -> str:
    if not math.isfinite(share):
        return "–"
    if abs(share) >= 10:  # as from a wrong unit; the digits would only crowd out other columns
        return "> 999%" if share > 0 else "< -999%"
    return f"{share:z.{digits}%}"


def figure(value: float) -> str:
    """To three significant digits."""
    return f"{float(f'{value:.3g}'):z,g}" if math.isfinite(value) else "–"


def p_value(value: float) -> str:
    return "–" if math.isnan(value) else "< 0.001" if value < 0.001 else f"{value:.3f}"
