import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunvane.backtesting import site_data
from sunvane.config import load_config
from sunvane.core import sun
from sunvane.core.times import DAY, HOUR, parse_time
from sunvane.ingest.files import read_history
from sunvane.ingest.meter import Meter
from sunvane.ingest.validation import Validator
from sunvane.messages import RawRun
from sunvane.messages.deliveries import Sample
from sunvane.messages.flags import flag_names
from sunvane_services.demo.simulation import Plant
from support.fleet import SITES, T0, hours, run

WIND, SOLAR = SITES["wind"], SITES["solar"]
ENDS = hours(T0, T0 + 20 * DAY)


def flags(site, power, order=None, wind=None):
    """Each flag's readings, by index, after they arrived one by one."""
    meter, said = Meter(site.model_copy(update={"reading_step": HOUR}), 0.75), {}
    for day in range(T0, T0 + 20 * DAY, DAY) if wind else ():
        meter.checks.saw_run(RawRun(**run(site, day, variables={"speed_100m": [wind] * 84})))
    for revision, (index, value) in enumerate(order or enumerate(power)):
        meter.add(Sample(int(ENDS[index]), value, revision, 0, {}))
        said |= {(step.end - T0) // HOUR - 1: step.flags for step in meter.publish(2**40)}
    found = {}
    for index, bits in sorted(said.items()):
        for name in flag_names(bits):
            found.setdefault(name, []).append(index)
    return found


def altered(site, where, value):
    power = Plant(site).power(ENDS)
    if site.kind == "wind":  # without calms of its own
        power = 1 + 0.8 * power + np.random.default_rng(0).uniform(0, 0.3, len(ENDS))
    power[where] = value
    return power.tolist()


def test_a_solar_farm_that_reads_power_all_night_is_flagged():
    site, night = (
        SOLAR.model_copy(update={"capacity": 101}),
        np.flatnonzero(sun.night(SOLAR, ENDS[:24])),
    )
    assert flags(site, altered(site, night, 60.76))["night"] == night.tolist()


@pytest.mark.parametrize(
    ("site", "where", "value", "wind"),
    [
        (SOLAR, slice(24, 34), 0, None),  # ten dark hours
        (SOLAR, slice(39, 42), 8, None),  # noon at the inverter's limit
        (WIND, slice(50, 200), 0, 2),  # a calm
        (WIND, slice(50, 100), 0, None),
        (WIND, slice(50, 100), 10, 15),  # rated power
    ],
)
def test_what_plants_do_is_no_fault(site, where, value, wind):
    assert not flags(site, altered(site, where, value), wind=wind)


@pytest.mark.parametrize(
    ("cut_out", "wind", "flag"), [(25, 28, "storm"), (20, 16, "storm"), (34, 22, "outage")]
)
def test_a_stop_near_cut_out_is_a_storm_and_no_outage(cut_out, wind, flag):
    site, power = WIND.model_copy(update={"cut_out": cut_out}), 8 + np.arange(len(ENDS)) % 7 / 10
    power[50:70] = 0
    assert flags(site, power.tolist(), wind=wind) == {flag: list(range(50, 70))}


@pytest.mark.parametrize(
    ("site", "where", "value", "wind", "flag"),
    [
        (WIND, slice(50, 60), 4.321, None, "stuck"),
        (WIND, slice(50, 51), -5, None, "out-of-range"),
        (WIND, slice(50, 52), 4321, None, "unit"),
        (WIND, slice(50, 80), np.linspace(0.001, 0.009, 30), 12, "unit"),
        (WIND, slice(50, 62), 0, 12, "outage"),
        (WIND, slice(200, 208), 3 + 0.01 * np.sin(range(8)), None, "curtailed"),
        (SOLAR, slice(38, 44), 0, None, "outage"),
        (SOLAR, slice(35, 36), 9.5, None, "spike"),
    ],
)
def test_faults_are_flagged_from_their_first_reading(site, where, value, wind, flag):
    found = flags(site, altered(site, where, value), wind=wind)[flag]
    assert set(range(where.start, where.stop)) <= set(found)
    assert len(found) < where.stop - where.start + 10


@pytest.mark.parametrize("shift", [-1, 1])
def test_a_clock_that_jumps_an_hour_is_flagged(shift):
    power = sun.clear_sky(SOLAR, ENDS) / 100 * np.random.default_rng(0).uniform(0.6, 1, len(ENDS))
    power[12 * 24 + 5 :] = np.roll(power, shift)[12 * 24 + 5 :]
    found = flags(SOLAR, power.tolist())["clock-shift"]
    assert min(found) >= 12 * 24
    assert len(found) >= 3 * 24


@given(st.permutations(range(30)), st.lists(st.integers(0, 29), max_size=8))
def test_flags_do_not_depend_on_order_or_on_values_since_corrected(order, wrong):
    power = [1, 2, *[4.5] * 8, 3, 4.5, 4.5, 4.5, 1, 9.9, 1, *[0] * 10, 2, 3, 4]
    arrivals = [(index, 4.5) for index in wrong] + [(index, power[index]) for index in order]
    clean = flags(WIND, power, wind=12)
    assert set(clean) == {"stuck", "spike", "outage"}
    assert flags(WIND, power, arrivals, wind=12) == clean


FAULTS = {
    "catania": [],
    "gefcom2014-solar": [],
    "gefcom2012-wind": [],
    "gefcom2014-wind": [
        ("wind-02", "2013-10-21T23:00Z", 177, "outage"),
        ("wind-08", "2012-04-26T22:00Z", 132, "outage"),
        ("wind-06", "2012-09-04T05:00Z", 43, "stuck"),
        ("wind-06", "2012-09-06T01:00Z", 26, "stuck"),
    ],
    "pvod": [
        ("station01", "2018-12-08T06:00Z", 99, "stuck"),
        ("station01", "2019-06-10T02:15Z", 41, "stuck"),
        ("station01", "2018-10-23T06:30Z", 161, "outage"),
        ("station04", "2018-09-20T00:00Z", 36, "outage"),
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_the_known_faults_of_the_public_data_are_found_and_little_else(data, name):
    config = load_config(data / name / "sunvane.toml")
    read_history(config, validator := Validator(config))
    data, found = site_data(validator, list(config.sites)), {}
    for site in config.site:
        ledger = data[site.id].readings
        found[site.id] = dict(
            zip(np.unique(ledger.time).tolist(), ledger.latest_flags(), strict=True)
        )
    for site, start, steps, flag in FAULTS[name]:
        ends = parse_time(start) + config.sites[site].step * np.arange(steps)
        assert all(flag in flag_names(int(found[site][end])) for end in ends), (site, start)
    share = np.mean([bits != 0 for own in found.values() for bits in own.values()])
    assert share < (0.01 if name in ("catania", "gefcom2014-solar") else 0.02)
