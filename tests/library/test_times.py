from datetime import date

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunvane.core.errors import InputError
from sunvane.core.site import STEPS
from sunvane.core.times import (
    HORIZON,
    forecast_steps,
    iso,
    market_day,
    next_boundary,
    parse_duration,
    parse_time,
)

TIMES = st.integers(10**8, 4 * 10**9)


def test_a_quarter_hour_forecast_over_sydneys_clock_change_has_288_steps():
    assert len(set(forecast_steps(parse_time("2025-10-04T00:00Z"), 900))) == 288


@pytest.mark.parametrize(
    ("day", "steps"), [(date(2026, 3, 29), 92), (date(2026, 10, 25), 100), (date(2026, 6, 1), 96)]
)
def test_market_days_follow_the_clock_changes(day, steps):
    assert len(market_day(day, "Europe/Berlin", 900)) == steps


@given(TIMES, st.sampled_from(STEPS))
def test_a_forecast_starts_with_the_running_interval_and_ends_by_72_hours(issue, step):
    leads = forecast_steps(issue, step) - issue
    assert 0 < leads[0] <= step
    assert HORIZON - step < leads[-1] <= HORIZON
    assert set(np.diff(leads)) == {step}


@given(TIMES)
def test_times_survive_text(time):
    assert parse_time(iso(time)) == time


@given(TIMES, st.sampled_from([("weekly", "W-MON"), ("monthly", "MS"), ("quarterly", "QS")]))
def test_calendar_boundaries_match_pandas(time, calendars):
    ours, theirs = calendars
    tomorrow = pd.Timestamp(time, unit="s", tz="UTC").normalize() + pd.Timedelta(days=1)
    assert (
        next_boundary(time, ours) == pd.date_range(tomorrow, periods=1, freq=theirs)[0].timestamp()
    )


@pytest.mark.parametrize(
    ("text", "zone", "cause"),
    [
        ("2025-01-01T10:00", None, "no time zone"),
        ("2025-10-26T02:30", "Europe/Berlin", "clock change"),
        ("2025-03-30T02:30", "Europe/Berlin", "clock change"),
        ("0001-01-01T00:00Z", None, "outside the years"),
        ("soon", None, "not a time"),
    ],
)
def test_a_doubtful_time_is_refused(text, zone, cause):
    with pytest.raises(InputError, match=cause):
        parse_time(text, zone)


def test_durations_need_a_unit():
    assert [parse_duration(t) for t in ("90s", "15min", "1.5h", "2 days")] == [
        90,
        900,
        5400,
        172800,
    ]
    with pytest.raises(InputError, match="not a duration"):
        parse_duration(15)
