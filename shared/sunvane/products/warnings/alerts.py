"""The alerts that follow from an official forecast."""

from collections import Counter

from sunvane.config.tables import WarnFrom
from sunvane.core.site import Site
from sunvane.core.times import HOUR, iso
from sunvane.messages import Fallback, Forecast, Restriction, WeatherWarning
from sunvane.messages.context import Context

_KINDS = [("storm", "official"), ("icing", "official"), ("snow", "official")]
_KINDS += [("ramp", "up"), ("ramp", "down")]
_DEGRADED: dict[str, str] = {
    Fallback.PARTIAL_WEATHER: "lacks a variable that the model learned from, so it is estimated",
    Fallback.SUSPECT_WEATHER: "seems to have frozen or changed its unit, so its newest runs are doubted",
}
_LEAST_DEGRADED = 6 * HOUR  # a few empty cells are not worth waking anyone


def _subject(warning: WeatherWarning) -> str:
    return "official" if warning.name != "ramp" else "up" if warning.size > 0 else "down"


def _description(site: Site, warning: WeatherWarning) -> str:
    power = f"{float(f'{abs(warning.size) * site.capacity:.2g}'):,.12g} {site.unit}"
    what = {
        "storm": f"high wind shuts down about {power}",
        "ramp": f"power ramps {_subject(warning)} by about {power}",
        "icing": f"ice on the blades puts up to {power} at risk",
        "snow": f"snow on the panels puts up to {power} at risk",
    }[warning.name]
    text = f"{warning.probability:.0%} chance that {what}"
    text += f", from {iso(warning.start)} to {iso(warning.end)}"
    return text if warning.validated else f"{text} (by a rule that is not validated)"


def warn(site: Site, forecast: Forecast, warn_from: WarnFrom, context: Context) -> None:
    """An alert for the next warning of each kind, sent again when that has changed much."""
    now = forecast.issue_time
    for name, subject in _KINDS:
        raised = context.raised(name, subject)
        least = getattr(warn_from, name)
        due = [
            warning
            for warning in forecast.warnings
            if (warning.name, _subject(warning)) == (name, subject)
            # The one that was announced stays on a lower probability, so that it does not flap.
            and warning.probability
            >= least * (0.6 if raised and warning.start < (raised.end or 0) else 1)
        ]
        if not due:
            context.alert(name, subject, now, None)
            continue
        first = due[0]
        changed = raised is not None and (
            abs(max(raised.start or 0, now) - max(first.start, now)) > 3 * HOUR
            or abs((raised.end or 0) - first.end) > 3 * HOUR
            or abs((raised.probability or 0) - first.probability) > 0.25
            or abs((raised.size or 0) - first.size) > 0.2
        )
        detail = _description(site, first) + (f"; {len(due) - 1} more after it" if due[1:] else "")
        facts = first.model_dump(include={"start", "end", "probability", "size"})
        context.alert(name, subject, now, detail, again=changed, **facts)


def _restricted(site: Site, restriction: Restriction) -> str:
    what = {
        "outage": "has stopped",
        "partial-outage": f"makes only about {restriction.share:.0%} of what it could",
        "curtailment": f"is held at {restriction.cap or 0:g} {site.unit}",
    }[restriction.kind]
    return f"Since {iso(restriction.start)} the plant {what}, and no availability entry says so"


def report(site: Site, forecast: Forecast, context: Context) -> None:
    """Alerts on what a site's forecast had to work around."""
    now, restriction = forecast.issue_time, forecast.restriction
    if restriction is None:
        context.alert("unannounced-outage", "plant", now, None)
    elif restriction.probability >= 0.9:
        size = (
            restriction.share if restriction.cap is None else restriction.cap / site.capacity
        ) - 1
        context.alert(
            "unannounced-outage",
            "plant",
            now,
            _restricted(site, restriction),
            "plant",
            start=restriction.start,
            size=round(size, 3),
            probability=restriction.probability,
        )

    counts = Counter(label for label in forecast.fallback if label in _DEGRADED)
    detail = None
    if counts.total() * site.step >= _LEAST_DEGRADED:
        detail = f"The weather {_DEGRADED[str(counts.most_common(1)[0][0])]}"
    context.alert("degraded-weather", "official", now, detail, "weather-feed")
