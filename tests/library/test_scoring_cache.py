"""What the live scorer keeps to save time changes no score."""

import numpy as np

from sunvane.core.times import DAY, HOUR
from sunvane.messages import Readings, Tick, topics
from sunvane.messages.context import LocalContext
from sunvane.verification.live.scorer import LiveScorer
from support.fleet import T0, hours, make_config, normal_forecast

TEMPLATE = normal_forecast("hill")


def events(rng):
    """Forty days in uneven strides, with late, replaced and corrected input, and a rewound clock."""
    now = T0

    def forecast(issue):
        ends = hours(issue, issue + 30 * HOUR).tolist()
        quantiles = np.sort(rng.uniform(0, 10, (3, len(ends))), axis=0).round(3).tolist()
        fields = {"issue_time": issue, "valid_time": ends, "mean": quantiles[1]}
        fields["quantiles"] = dict(zip(("q10", "q50", "q90"), quantiles, strict=True))
        return TEMPLATE.model_copy(update=fields)

    def readings(ends):
        zeros, power = [0] * len(ends), rng.uniform(0, 10, len(ends)).tolist()
        columns = {"interval_end": ends, "power": power, "revision": zeros, "flags": zeros}
        return "on_readings", Readings(site="hill", of="hill", available_at=now, **columns)

    for turn in range(60):
        stride = -30 if turn == 46 else [1, 1, 2, 24, 5, 1, 90][turn % 7]
        before, now = now, now + stride * HOUR
        tick = Tick(site="hill", available_at=now, models=[], official="peen", rewound=stride < 0)
        yield "on_tick", tick
        if stride > 0:
            yield readings(hours(before, now).tolist())
        for model in ("official", "persistence", *(["peen"] if turn > 20 else [])):
            yield "on_forecast", model, forecast(now)
        match turn % 9:
            case 2:
                yield readings([now - int(rng.choice([1, 3, 24, 25, 7 * 24, 8 * 24])) * HOUR])
            case 4:
                yield "on_forecast", "persistence", forecast(now - 7 * HOUR)
            case 6:
                yield "on_forecast", "official", forecast(min(before, now)), True


def scores(cache_mb, keep_rows=True):
    context = LocalContext("hill")
    for number, (method, *given) in enumerate(events(np.random.default_rng(1))):
        if number in (0, 250):  # the bands are edited, and the runner reloads
            bands = [2, 12, 72] if number else [1, 6, 72]
            config = make_config(verification={"cache_mb": cache_mb, "lead_bands": bands})
            context._memory.clear()
        getattr(scorer := LiveScorer(config, context), method)(*given)
        if number % 4 == 0:
            if not keep_rows:
                context.delete_range("sums/")
            scorer.flush()
    return context


def test_scores_equal_those_that_are_worked_out_afresh():
    cached, afresh = scores(10**6), scores(0, keep_rows=False)
    published = cached.drain(topics.SCORES)
    assert published[-1].as_of > T0 + 37 * DAY
    assert published == afresh.drain(topics.SCORES)
    assert 20 < len(cached.scan("sums/")) <= 36
    kept, dropped = (context._memory["scoring"] for context in (cached, afresh))
    assert 0 < kept.steps.nbytes + kept.sums.nbytes < 50_000
    assert dropped.steps.nbytes + dropped.sums.nbytes == 0
