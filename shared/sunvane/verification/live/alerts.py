"""Alerts on the official model's 30-day scores: lasting bias, lost calibration, and no skill."""

from sunvane.core.times import DAY
from sunvane.messages import Scores
from sunvane.messages.context import Context

_WINDOW = 30 * DAY
# There is no record of data that the following limits were tuned on.
_MIN_POINTS = 200
_MAX_BIAS = 0.08  # as a share of capacity
_MAX_UNDERCOVERAGE, _MAX_OVERCOVERAGE = 0.17, 0.15  # the 80% interval may hold 63–95%
_MAX_CRPS_EXCESS = 0.05  # over the best reference
_CLEAR_BELOW = 0.5  # an alert is raised above a severity of 1; the gap keeps it from flapping


def update_alerts(scores: Scores, model: str, forecasting_since: int, context: Context) -> None:
    rows = (
        row for row in scores.rows if (row.model, row.window, row.lead) == (model, "30d", "all")
    )
    row, now = next(rows, None), scores.as_of
    if row is None or row.n < _MIN_POINTS or now - forecasting_since < _WINDOW:
        return
    bias = row.bias / scores.capacity
    gain, reference = min(
        ((gains["crps"], name) for name, gains in row.improvement.items()), default=(1, "")
    )
    overcoverage = 0 if row.coverage is None else row.coverage - 0.8
    checks = {  # the severity, the size that is published, and the text
        "bias": (abs(bias) / _MAX_BIAS, bias, f"is biased by {bias:+.1%} of capacity"),
        "calibration": (
            max(-overcoverage / _MAX_UNDERCOVERAGE, overcoverage / _MAX_OVERCOVERAGE),
            overcoverage,
            f"has {0.8 + overcoverage:.0%} of readings in its 80% interval",
        ),
        "skill": (  # it clears once the model beats every reference
            _CLEAR_BELOW - (1 - _CLEAR_BELOW) * gain / _MAX_CRPS_EXCESS,
            gain,
            f"has a CRPS {-gain:+.0%} against that of {reference}",
        ),
    }
    for name, (severity, size, text) in checks.items():
        if severity > 1:
            detail, start = f"Over 30 days, {model} {text}", now - _WINDOW
            context.alert(name, "official", now, detail, "model", start=start, size=round(size, 3))
        elif severity < _CLEAR_BELOW:
            context.alert(name, "official", now, None)
