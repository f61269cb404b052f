"""The archive returns exactly what was published, in far fewer bytes."""

import io
import re
import struct
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sunvane.core.errors import InputError
from sunvane.core.times import DAY, HOUR
from sunvane.messages import DayAhead, Forecast, topics
from sunvane.messages.context import LocalContext
from sunvane.messages.tables import forecast_table
from sunvane.products.registry import publications_by_topic
from sunvane.storage import layout
from sunvane.storage.archive import Archive, DamagedFileError
from sunvane.verification.live.packed_rows import pack_rows, unpack_rows
from sunvane.verification.live.store import PairStore
from support.archives import OFFICIAL, forecast
from support.fleet import SITES, T0

ANY = st.floats(allow_nan=False, allow_infinity=False)  # with -0.0, subnormals and 1e308
POWER = st.sampled_from(
    [ANY, *(st.floats(-1e7, 1e7).map(lambda x, d=d: round(x, d)) for d in (-2, 0, 4, 9))]
)
NAMES = st.sets(st.sampled_from(["q01", "q10", "q50", "q99"])).map(sorted)


@st.composite
def forecasts(draw):
    """Any model's or vendor's: with or without quantiles and limits, and with any digits."""
    count, issued = draw(st.integers(1, 4)), T0 + draw(st.integers(0, 3)) * HOUR
    column = st.lists(draw(POWER) | draw(POWER), min_size=count, max_size=count)
    limited = draw(st.none() | NAMES)
    return forecast(issued, count).model_copy(
        update={
            "model": draw(st.sampled_from(["blend", "acme"])),
            "mean": draw(column),
            "delivered_mean": draw(column),
            "quantiles": {name: draw(column) for name in draw(NAMES)},
            "delivered_quantiles": None if limited is None else {n: draw(column) for n in limited},
        }
    )


@settings(max_examples=60)
@given(st.lists(forecasts(), min_size=1, max_size=4), st.booleans())
def test_any_forecast_comes_back_byte_for_byte(published, as_market_day):
    publication = publications_by_topic()[topics.DAY_AHEAD if as_market_day else topics.OFFICIAL]
    if as_market_day:
        day = {"day": date(2025, 5, 2), "timezone": "UTC", "gate": T0, "bid_level": 0.5}
        published = [DayAhead(**dict(own), **day, bid=own.delivered_mean) for own in published]
    data = layout.encode(publication.to_table(published), pack=True)
    assert "packed_differences" in pq.read_schema(io.BytesIO(data)).names
    returned = publication.from_table(layout.decode(data))
    assert [own.encode() for own in returned] == [own.encode() for own in published]


DAY_OF_FORECASTS = [forecast(T0 + hour * HOUR) for hour in range(24)]


def test_a_packed_day_is_the_plain_table_in_under_a_third_of_the_bytes():
    table = forecast_table(DAY_OF_FORECASTS)
    packed, plain = (layout.encode(table, pack) for pack in (True, False))
    assert layout.decode(packed).equals(table)
    assert pq.read_table(io.BytesIO(plain)).equals(table)
    assert len(packed) < len(plain) / 3


def test_the_manuals_recipe_unpacks_a_file(tmp_path):
    page = (Path(__file__).parents[2] / "docs/archive.md").read_text()
    [recipe] = [
        code for code in re.findall(r"(?s)```python\n(.*?)```", page) if "def unpack" in code
    ]
    odd = {"delivered_mean": [1 / 3] * 72, "delivered_quantiles": DAY_OF_FORECASTS[1].quantiles}
    point = {
        "model": "acme",
        "quantiles": {},
        "mean": [1200.0] * 72,
        "delivered_mean": [300.0] * 72,
    }
    first, second, third, *rest = DAY_OF_FORECASTS
    table = OFFICIAL.to_table(
        [first.model_copy(update=odd), second.model_copy(update=point), third, *rest]
    )
    (path := tmp_path / "day.parquet").write_bytes(layout.encode(table, pack=True))
    exec(recipe, names := {})
    expected = table.to_pandas()
    pd.testing.assert_frame_equal(
        names["unpack"](path)[expected.columns], expected, check_exact=True
    )


def test_one_flipped_bit_is_found_and_not_misread(tmp_path):
    archive = Archive(str(tmp_path))
    archive.write_new(OFFICIAL, "hill", 1, T0, DAY_OF_FORECASTS)
    [path] = tmp_path.glob("official/hill/*")
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(DamagedFileError, match=f"{path.name} is damaged"):
        archive.read("official", "hill")


def test_the_format_rises_before_the_first_new_file_and_a_later_one_is_refused(tmp_path):
    (index := tmp_path / "archive.json").write_text('{"format": 1, "sites": {}}')
    archive = Archive(str(tmp_path))
    assert (archive.read("official", "hill"), archive.index()["format"]) == (None, 1)
    archive.write_new(OFFICIAL, "hill", 1, T0, DAY_OF_FORECASTS[:1])
    assert archive.index()["format"] == 2
    index.write_text('{"format": 3}')
    with pytest.raises(InputError, match="later Sunvane"):
        archive.index()


@st.composite
def scoring_rows(draw):
    width, count = draw(st.integers(2, 4)), draw(st.integers(1, 3))
    value = st.floats(width=32) | st.floats(0, 10).map(lambda x: round(x, 4))
    cells = [3600, *range(width - 1)]
    for step in range(count):
        cells += [3600 * (step + 1), *(draw(value) for _ in range(width - 1))]
    return bytes([width]) + struct.pack(f"<{len(cells)}f", *cells)


@settings(max_examples=40)
@given(
    st.dictionaries(
        st.sampled_from([f"{T0 + h * HOUR}/{m}" for h in range(3) for m in ("official", "a/b")]),
        scoring_rows(),
    )
)
def test_the_scorers_rows_come_back_byte_for_byte(rows):
    rows |= {f"{name[:10]}/twin": value for name, value in list(rows.items())[:1]}
    assert {k: v for packed in pack_rows(rows) for k, v in unpack_rows(packed).items()} == rows
    for packed in pack_rows(rows):
        for name, value in unpack_rows(packed, (T0 + 3 * HOUR, T0 + 3 * HOUR)).items():
            whole, size, step = rows[name], 4 * value[0], 3 - (int(name[:10]) - T0) // HOUR
            assert value == whole[: 1 + size] + whole[1 + step * size :][:size]


def test_the_scorer_treats_packed_forecasts_like_any_other():
    store = PairStore(SITES["wind"], context := LocalContext("hill"), [])

    def add(issued, power, replace=False):
        own = Forecast(**dict(forecast(issued, 1)) | {"mean": [power], "quantiles": {}})
        store.add_forecast("blend", own, replace)

    def kept():
        rows = store._forecasts(0, 2 * T0).items()
        return {int(name[:10]) - T0: np.frombuffer(row[-4:], "<f4")[0] for name, row in rows}

    for hours in (0, 2, 24, 120):
        add(T0 + hours * HOUR, 1)
    assert len(context.scan("forecast/")) == 1
    add(T0, 2)  # a repeat
    add(T0 + HOUR, 3)  # a late one
    add(T0 + DAY, 4, replace=True)
    expected = {0: 1, HOUR: 3, 2 * HOUR: 1, DAY: 4, 5 * DAY: 1}
    assert kept() == expected
    add(T0 + 6 * DAY, 5)
    assert (kept(), len(context.scan("forecast/"))) == (expected | {6 * DAY: 5}, 1)
    store.delete_until(T0 + 3 * DAY)
    store.delete_after(T0 + HOUR)
    assert kept() == {0: 1, HOUR: 3}
    store.delete_until(T0 + 4 * DAY)
    assert not context.scan("packed/")
