import pytest

from sunvane.core.times import DAY, HOUR, iso
from sunvane.messages.topics import RAW_AVAILABILITY
from support.fleet import SITES, T0, make_config, reading, readings, run

HILL = SITES["wind"]


def entry(first, last, **more):
    return {"site": "hill", "start": iso(T0 + first * HOUR), "end": iso(T0 + last * HOUR), **more}


def learned(system, powers):
    """Climatology's mean after a day with these readings at its start, and 8 ± 1 MW after them."""
    rest = [7 + 2 * (hour % 2) for hour in range(24 - len(powers))]
    system.post("readings", [reading(T0 + h * HOUR, p) for h, p in enumerate([*powers, *rest], 1)])
    return system.tell_time(T0 + DAY).official()[-1].mean[0]


def test_a_curtailed_reading_does_not_change_the_model_of_available_power(start):
    system = start(make_config(models=("climatology",)))
    system.post("availability", entry(0, 2, set_point=3))
    assert learned(system, [3, 3]) == 8


def test_a_plant_that_is_partly_out_of_service_is_scaled_up(start):
    system = start(make_config(models=("climatology",)))
    system.produce(RAW_AVAILABILITY, entry(0, 2, available_capacity=7.5))
    assert learned(system, [6, 6]) == 8


def test_a_late_schedule_takes_readings_out_of_the_scores_and_cancelling_it_puts_them_back(start):
    system = start().tell_time(T0)
    system.post("nwp", run(HILL, T0))
    system.post("readings", [reading(T0 + h * HOUR, p) for h, p in enumerate([3, 3, 2], 1)])
    counts = [system.score("persistence").n]
    for change in ({"set_point": 3}, {"set_point": None, "revision": 1}, {"set_point": 3}):
        system.post("availability", entry(0, 3, **change))
        counts.append(system.score("persistence").n)
        if len(counts) == 2:
            assert 'sunvane_flagged_readings{flag="curtailed",site="hill"} 2.0' in system.metrics()
    assert counts == [3, 1, 3, 3]


def test_forecasts_give_available_and_delivered_power(start):
    system = start(make_config(models=("peen",), forecast={"every": "24h"}))
    system.post("readings", readings(HILL, T0 - 9 * DAY, T0))
    schedule = [
        entry(1, 2, set_point=0.5),
        entry(2, 3, available_capacity=5),
        entry(3.5, 4, set_point=0),
    ]
    system.post("availability", [{**row, "available_at": iso(T0)} for row in schedule])
    found = system.tell_time(T0).official()[-1]
    mean, high = found.mean, found.quantiles["q95"]
    assert found.delivered_quantiles["q95"][:5] == pytest.approx(
        [high[0], 0.5, high[2] / 2, high[3] / 2, high[4]]
    )
    assert found.delivered_mean[1] <= 0.5 < mean[1]
    assert found.delivered_mean[2] == pytest.approx(mean[2] / 2)
    assert found.delivered_mean[4:] == pytest.approx(mean[4:])
