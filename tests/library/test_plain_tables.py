import gzip
import io
import json

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunvane.core.times import HOUR
from sunvane.ingest.files import InputFile, take_or_refuse
from sunvane.ingest.validation import Validator
from support import reading
from support.fleet import T0, WIND, make_config

CLEAN = "site,interval_end,power\nhill,2025-05-01T01:00:00Z,1.5\nhill,2025-05-01T02:00:00Z,2.25\n"
FRAME = pd.read_csv(io.StringIO(CLEAN))
CONFIG = make_config()


def read(data, stream="readings", config=CONFIG, limit=1 << 30):
    validator = Validator(config, now=T0 + 100 * HOUR, clock="wall")
    blob = InputFile("file", data.encode() if isinstance(data, str) else data)
    take_or_refuse(validator, stream, blob, None, limit)
    return validator


def values(validator):
    return [(sample.time, sample.power) for sample in validator.samples.get("hill", [])]


SPELLINGS = {
    "clean": CLEAN,
    "windows": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "german": CLEAN.replace(",", ";").replace(".", ","),
    "titled": f"Export\n\n{CLEAN},,\n\n",
    "capitals": CLEAN.replace("site,interval_end,power", "Site, Interval End, POWER"),
    "totals": f"{CLEAN}Total,,3.75\n",
    "units": CLEAN.replace("power\n", "power\n,,[MW]\n"),
    "fenced": f"```csv\n{CLEAN}```\n",
    "padded": CLEAN.replace("hill", "hill\0"),
    "zone in the header": CLEAN.replace("Z", "").replace("interval_end", "interval_end (UTC)"),
    "offset": CLEAN.replace("T01:00:00Z", " 03:00+02:00"),
    "gzip": gzip.compress(CLEAN.encode()),
    "json": FRAME.to_json(orient="records"),
    "lines": FRAME.to_json(orient="records", lines=True),
    "parquet": FRAME.assign(interval_end=pd.to_datetime(FRAME.interval_end)).to_parquet(),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_readings(name):
    validator = read(SPELLINGS[name])
    assert not validator.refused
    assert values(validator) == [(T0 + HOUR, 1.5), (T0 + 2 * HOUR, 2.25)]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("dale,2025-05-01T03:00Z,1", "unknown site 'dale'"),
        ("hill,2025-05-01T03:00Z,lots", "power: 'lots' is not a number"),
        ("hill,2025-05-01T03:00Z,inf", "not a finite number"),
        ("hill,2025-05-01T03:00Z,1,5", "has 4 cells"),
        ('hill,2025-05-01T03:00Z,"1,23"', "is not a number with '.'"),
        ("hill,2031-05-01T03:00Z,1", "in the future"),
        ("hill,2025-05-01 03:00,1", "set timezone on the site"),
    ],
)
def test_a_bad_row_is_refused_whole_and_the_rest_go_on(line, cause):
    validator = read(f"{CLEAN}{line}\n", config=make_config({**WIND, "timezone": None}))
    [refusal] = validator.refused
    assert refusal.origin == "file, line 4"
    assert cause in refusal.reason
    assert line.encode() in refusal.payload
    assert len(values(validator)) == 2


@pytest.mark.parametrize("name", SPELLINGS)
def test_read_shows_every_spelling_alike(name, tmp_path):
    data = SPELLINGS[name]
    (path := tmp_path / "file").write_bytes(data.encode() if isinstance(data, str) else data)
    assert reading.read(path).reset_index()[FRAME.columns].equals(FRAME)


def test_a_row_of_units_is_not_ignored():
    validator = read(CLEAN.replace("power\n", "power\n,,kW\n"))
    assert not values(validator)
    assert "unit is 'kW', but the site's unit is MW" in validator.refused[0].reason


def test_weather_in_the_wrong_unit_is_refused():
    row = {"site": "hill", "issue_time": "2025-05-01T00:00Z", "valid_time": "2025-05-01T01:00Z"}
    [refusal] = read(json.dumps({**row, "speed_10m": 5, "temp_air": 288}), "nwp").refused
    assert "temp_air is 288" in refusal.reason
    assert "°C" in refusal.reason


def test_a_gzip_bomb_stops_at_the_limit():
    [refusal] = read(gzip.compress(b" " * (8 << 20)), limit=1 << 20).refused
    assert "limit of 1 MiB" in refusal.reason


def test_deep_json_is_refused():
    assert read("[" * 100_000 + "]" * 100_000).refused


@given(
    st.sampled_from(list(SPELLINGS)), st.integers(0, 2000), st.integers(0, 9), st.binary(max_size=6)
)
def test_a_damaged_file_never_crashes_the_reader(name, place, cut, junk):
    data = SPELLINGS[name] if isinstance(SPELLINGS[name], bytes) else SPELLINGS[name].encode()
    place %= len(data)
    validator = read(data[:place] + junk + data[place + cut :])
    assert validator.accepted or validator.refused
