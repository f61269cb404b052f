import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunvane.core.errors import InputError
from sunvane.core.times import HOUR
from sunvane.ingest.meter import Meter
from sunvane.messages.deliveries import Sample
from sunvane.messages.flags import Flag
from support.fleet import SITES, T0


def metered(readings):
    """The last word on each step, after readings of (seconds after T0, power, revision)."""
    meter, said, now = Meter(SITES["wind"], 0.75), {}, 0
    for time, power, *revision in readings:
        now = max(now, T0 + time)
        meter.add(Sample(T0 + time, power, sum(revision), now, {}))
        said |= {step.end - T0: (step.power, step.flags) for step in meter.publish(now)}
    return said


def test_four_quarter_hours_average_to_the_hour_that_they_end():
    assert metered([(900, 1), (1800, 2), (2700, 3), (3600, 4)]) == {HOUR: (2.5, 0)}


def test_a_thinly_covered_step_is_flagged():
    said = metered([(900, 1), (1800, 1), (2700, 1), (3600, 1), (4500, 9), (7200, 9)])
    assert said == {HOUR: (1, 0), 2 * HOUR: (9, Flag.INCOMPLETE)}


def test_readings_each_second_are_averaged():
    assert metered([(second, second % 2) for second in range(1, 3601)]) == {HOUR: (0.5, 0)}


def test_another_value_at_the_same_revision_is_refused():
    with pytest.raises(InputError, match="higher revision"):
        metered([(HOUR, 1), (HOUR, 2)])


@given(st.permutations([(900, 9, 0), (900, 1, 1), (1800, 2), (1800, 2), (2700, 3), (3600, 4)]))
def test_order_and_repeats_do_not_matter(readings):
    assert metered(readings) == {HOUR: (2.5, 0)}
