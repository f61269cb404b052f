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
_MIN_DEGRADED = 6 * HOUR  # a few missing values do not justify an alert
_MIN_OUTAGE_PROBABILITY = 0.9
_HYSTERESIS = 0.6  # a raised alert stays down to this share of its threshold, so it does not flap
# An alert is sent again when its warning has changed by more than one of these.
_TIME_CHANGE, _PROBABILITY_CHANGE, _SIZE_CHANGE = 3 * HOUR, 0.25, 0.2


def _subject(warning: WeatherWarning) -> str:
    return "official" if warning.name != "ramp" else "up" if warning.size > 0 else "down"


def _describe_warning(site: Site, warning: WeatherWarning) -> str:
    power = f"{float(f'{abs(warning.size) * site.capacity:.2g}'):,.12g} {site.unit}"
    event = {
        "storm": f"high wind shuts down about {power}",
        "ramp": f"power ramps {_subject(warning)} by about {power}",
        "icing": f"ice on the blades puts up to {power} at risk",
        "snow": f"snow on the panels puts up to {power} at risk",
    }[warning.name]
    text = f"{warning.probability:.0%} chance that {event}"
    text += f", from {iso(warning.start)} to {iso(warning.end)}"
    return text if warning.validated else f"{text} (by a rule that is not validated)"


def warn(site: Site, forecast: Forecast, warn_from: WarnFrom, context: Context) -> None:
    """Raise, update or clear the alert for the next warning of each kind."""
    now = forecast.issue_time
    for name, subject in _KINDS:
        raised = context.raised(name, subject)
        threshold = getattr(warn_from, name)
        likely = [
            warning
            for warning in forecast.warnings
            if (warning.name, _subject(warning)) == (name, subject)
            and warning.probability
            >= threshold * (_HYSTERESIS if raised and warning.start < (raised.end or 0) else 1)
        ]
        if not likely:
            context.alert(name, subject, now, None)
            continue
        first = likely[0]
        changed = raised is not None and (
            abs(max(raised.start or 0, now) - max(first.start, now)) > _TIME_CHANGE
            or abs((raised.end or 0) - first.end) > _TIME_CHANGE
            or abs((raised.probability or 0) - first.probability) > _PROBABILITY_CHANGE
            or abs((raised.size or 0) - first.size) > _SIZE_CHANGE
        )
        detail = _describe_warning(site, first)
        detail += f"; {len(likely) - 1} more after it" if likely[1:] else ""
        fields = first.model_dump(include={"start", "end", "probability", "size"})
        context.alert(name, subject, now, detail, again=changed, **fields)


def _describe_restriction(site: Site, restriction: Restriction) -> str:
    event = {
        "outage": "has stopped",
        "partial-outage": f"makes only about {restriction.share:.0%} of what it could",
        "curtailment": f"is held at {restriction.cap or 0:g} {site.unit}",
    }[restriction.kind]
    return f"Since {iso(restriction.start)} the plant {event}, and no availability entry says so"


def report(site: Site, forecast: Forecast, context: Context) -> None:
    """Raise or clear the alerts for an unannounced outage and for degraded weather."""
    now, restriction = forecast.issue_time, forecast.restriction
    if restriction is None:
        context.alert("unannounced-outage", "plant", now, None)
    elif restriction.probability >= _MIN_OUTAGE_PROBABILITY:
        share = restriction.share if restriction.cap is None else restriction.cap / site.capacity
        fields = restriction.model_dump(include={"start", "probability"})
        fields["size"] = round(share - 1, 3)
        detail = _describe_restriction(site, restriction)
        context.alert("unannounced-outage", "plant", now, detail, "plant", **fields)

    counts = Counter(label for label in forecast.fallback if label in _DEGRADED)
    problem = None
    if counts.total() * site.step >= _MIN_DEGRADED:
        problem = f"The weather {_DEGRADED[str(counts.most_common(1)[0][0])]}"
    context.alert("degraded-weather", "official", now, problem, "weather-feed")
