"""Alerts on the official model's own scores: lasting bias, lost calibration, and no skill."""

from sunvane.core.times import DAY
from sunvane.messages import Scores
from sunvane.messages.context import Context

_WINDOW = 30 * DAY
_FEWEST_POINTS = 200


def judge(scores: Scores, model: str, since: int, context: Context) -> None:
    """Each alert clears at a stricter level than raises it, so that it does not flap."""
    row = next(
        (r for r in scores.rows if (r.model, r.window, r.lead) == (model, "30d", "all")), None
    )
    if row is None or row.n < _FEWEST_POINTS or scores.as_of - since < _WINDOW:
        return
    bias = row.bias / scores.capacity
    gain, reference = min(
        ((gains["crps"], name) for name, gains in row.improvement.items()), default=(1, "")
    )
    off = 0 if row.coverage is None else row.coverage - 0.8
    checks = {  # how bad, where 1 raises; the size; and the words
        "bias": (abs(bias) / 0.08, bias, f"is biased by {bias:+.1%} of capacity"),
        "calibration": (
            max(-off / 0.17, off / 0.15),
            off,
            f"has {0.8 + off:.0%} of readings in its 80% interval",
        ),
        "skill": (
            1 - 10 * gain - 0.5,
            gain,
            f"has a CRPS {-gain:+.0%} against that of {reference}",
        ),
    }
    for name, (badness, size, text) in checks.items():
        if badness > 1:
            detail = f"Over 30 days, {model} {text}"
            context.alert(
                name,
                "official",
                scores.as_of,
                detail,
                "model",
                start=scores.as_of - _WINDOW,
                size=round(size, 3),
            )
        elif badness < 0.5:
            context.alert(name, "official", scores.as_of, None)
