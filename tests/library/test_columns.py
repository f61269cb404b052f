"""A table gives the same result by whole columns as row by row."""

import json
from dataclasses import replace

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sunvane.core.errors import InputError
from sunvane.core.times import HOUR, iso
from sunvane.ingest.validation import Validator
from sunvane.messages import RawRun
from sunvane.readers.table import read_table
from support.fleet import T0, WIND, make_config

CONFIG = make_config(
    {**WIND, "timezone": "Europe/Berlin"}, {**WIND, "id": "dale", "aliases": ["d"], "step": "30min"}
)
TIMES = [iso(T0 + hours * HOUR) for hours in (3, 1, 2)] * 2
COMMON = {"site": ["hill"] * 3 + ["d"] * 3, "revision": 0, "available_at": "", "note": "text"}
TABLES = {
    "readings": {**COMMON, "interval_end": TIMES, "power": [1.5, 2, 3, 4, "", 6], "ghi": 7},
    "nwp": {
        **COMMON,
        "issue_time": iso(T0),
        "valid_time": TIMES,
        "speed_10m": [5, 6, 7, "", "", ""],
    },
}
CELLS = ["", "n/a", "#", "2", "-1", "999", "1e16", "inf", "1,5", "1_0", "Bad", "hill", "dale"]
CELLS += [
    *TIMES,
    "2025-05-01 04:00",
    "13.05.2025 04:00 UTC",
    "2020-01-01T00:00Z",
    "2040-01-01T00:00Z",
]


def outcome(stream, table):
    validator = Validator(CONFIG, T0 + 400 * HOUR, "wall")
    try:
        validator.take(stream, table, "file")
    except InputError as error:
        return str(error)
    names = "samples", "runs", "refused", "accepted", "run_rows"
    return {name: getattr(validator, name) for name in names}


def opened(frame):
    return read_table(frame.to_csv(index=False).encode(), [("interval_end", "valid_time")])


@pytest.mark.parametrize("stream", TABLES)
def test_a_table_without_a_bad_row_is_not_read_row_by_row(stream):
    table = replace(opened(pd.DataFrame(TABLES[stream])), rows=iter(()))
    assert outcome(stream, table)["accepted"] == {"readings": 6, "nwp": 3}[stream]


@settings(max_examples=100)
@given(
    st.sampled_from(list(TABLES)),
    st.lists(st.tuples(st.integers(0, 5), st.integers(0, 6), st.sampled_from(CELLS)), max_size=2),
    st.sets(st.sampled_from([*COMMON, "power"]), max_size=1),
)
def test_both_ways_agree(stream, edits, dropped):
    frame = pd.DataFrame(TABLES[stream], dtype=object)
    for row, column, cell in edits:
        frame.iloc[row, column] = cell
    frame = frame.drop(columns=dropped, errors="ignore")
    by_row = replace(opened(frame), by_column=lambda: None)
    assert outcome(stream, opened(frame)) == outcome(stream, by_row)


def whole_runs():
    head = {"source": "gfs", "issue_time": iso(T0), "valid_time": sorted(TIMES[:3])}
    return [
        json.loads(json.dumps({**head, "site": site, "variables": {"speed_10m": [5, None, 7.5]}}))
        for site in ("hill", "d")
    ]


def as_table(runs):
    return read_table(json.dumps(runs).encode(), [("interval_end", "valid_time")])


def test_sound_whole_runs_are_not_read_step_by_step(monkeypatch):
    monkeypatch.delattr(Validator, "_take_rows")
    assert outcome("nwp", as_table(whole_runs()))["accepted"] == 2


@settings(max_examples=200)
@given(
    st.sampled_from([*RawRun.model_fields, "unit", "ghi"]),
    st.sampled_from(["field", "variable", "time", "value"]),
    st.sampled_from([*CELLS, None, True, 1, -3, 999, 1e16, [], [1, 2, 3], {}, {"ghi": 1}]),
)
def test_whole_runs_agree_with_their_steps(name, place, cell):
    runs = whole_runs()
    holder, key = {
        "field": (runs[1], name),
        "variable": (runs[1]["variables"], name),
        "time": (runs[1]["valid_time"], 0),
        "value": (runs[1]["variables"]["speed_10m"], 1),
    }[place]
    holder[key] = cell
    assert outcome("nwp", as_table(runs)) == outcome("nwp", replace(as_table(runs), columns=()))
