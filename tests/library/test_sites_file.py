"""A sites file gives what `[[site]]` tables give, and its errors name the row and the column."""

import gzip
import io
import re
import uuid
from datetime import timedelta
from pathlib import Path

import fsspec
import pandas as pd
import pytest

from sunvane import InputError, load_config
from sunvane.config import sites_file

TABLES = """
[[site]]
id = "101"
kind = "wind"
capacity = 1200.5
name = "Süd, alt"
aliases = ["a", "b"]
step = "15min"
power_curve = [[3, 0], [12, 2000]]
capacity_before = [[2025-06-01, 80]]

[[site]]
id = "Total Solar"
kind = "solar"
capacity = 8
latitude = 52.125
longitude = -1.5
neighbours = ["101"]
"""
CSV = """\
id,kind,capacity,name,aliases,step,power_curve,capacity_before,latitude,longitude,neighbours
101,wind,1200.5,"Süd, alt",a|b,15min,"[[3, 0], [12, 2000]]","[[2025-06-01, 80]]",,,
Total Solar,solar,8,,,,,,52.125,-1.5,101
"""
GERMAN = """\
Anlagen, Stand Mai
ID;Kind;Capacity;Name;Aliases;Step;Power curve;Capacity before;Latitude;Longitude;Neighbours;
101;Wind;1.200,5;Süd, alt;a, b;15min;[[3, 0], [12, 2000]];[[2025-06-01, 80]];;;;
;;;;;;;;;;;
# solar, since 2020
Total Solar;Solar;8;;;;;;52,125;-1,5;101;
Summe;;1.208,5;;;;;;;;;
"""


def saved(write, frame):
    write(frame, file := io.BytesIO())
    return file.getvalue()


FRAME = pd.read_csv(io.StringIO(CSV))  # the neighbour becomes 101.0
TYPED = FRAME.assign(
    aliases=[["a", "b"], None],
    power_curve=[[[3, 0], [12, 2000]], None],
    step=[timedelta(minutes=15), None],
).set_axis([5, 2])
FORMS = {
    "plain": lambda: CSV.encode(),
    "German Excel": lambda: GERMAN.replace("\n", "\r\n").encode("cp1252"),
    "UTF-16": lambda: FRAME.convert_dtypes().to_csv(sep="\t").encode("utf-16"),
    "gzip": lambda: gzip.compress(CSV.encode()),
    "Parquet": lambda: saved(pd.DataFrame.to_parquet, FRAME),
    "Parquet with lists": lambda: saved(pd.DataFrame.to_parquet, TYPED),
    "workbook": lambda: saved(pd.DataFrame.to_excel, FRAME),
}


@pytest.fixture
def load(tmp_path):
    def loaded(data, more="", path="sites.csv"):
        (tmp_path / "sites.csv").write_bytes(data.encode() if isinstance(data, str) else data)
        (tmp_path / "sunvane.toml").write_text(f'[sites_file]\npath = "{path}"\n{more}')
        return load_config(tmp_path / "sunvane.toml")

    return loaded


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_sites_of_the_tables(load, tmp_path, form):
    (tmp_path / "tables.toml").write_text(TABLES)
    assert load(FORMS[form]()).site == load_config(tmp_path / "tables.toml").site


def test_a_url_serves_and_tables_and_rows_may_name_each_other(load):
    with fsspec.open(url := f"memory://{uuid.uuid4()}/sites.csv", "w") as file:
        file.write("id,kind,capacity,neighbours\nb,wind,2,a\n")
    more = '[[site]]\nid = "a"\nkind = "wind"\ncapacity = 1\n'
    more += '[[portfolio]]\nid = "all"\nsites = ["a", "b"]'
    assert load("", more, url).subjects["all"].capacity == 3


@pytest.mark.parametrize(
    ("column", "row", "words"),
    [
        ("tilt", "b,wind,-1,", ", column capacity: Input should be greater than 0"),
        ("tilt", "b,wind,4 MW,", ", column capacity: '4 MW' is not a number"),
        ("tilt", "b,wind,,", ", column capacity: it is empty"),
        ("tilt", ",wind,1,", ", column id: it is empty"),
        ("tilt", "b,hydro,1,", ", column kind: Input should be 'wind' or 'solar'"),
        ("tilt", "a,wind,1,", ", column id: 'a' is also in line 2"),
        ("tilt", "b,solar,1,", ": a solar site needs latitude and longitude"),
        ("tilt", "b,wind,1", ": it has 3 cells, but the header has 4"),
        ("tilt", "b,wind,1,5,30", ": it has 5 cells, but the header has 4"),
        ("tilt", "#b,wind,1,", ": '#b' may be a site or a comment"),
        ("", "b,wind,1,5", ": '5' is in column 4, which has no name"),
        ("step", "b,wind,1,7min", ", column step: step must be one of"),
        ("step", "b,wind,1,15", ", column step: '15' is not a duration"),
        ("aliases", "b,wind,1,a", ", column aliases: 2 sites or portfolios have the id 'a'"),
        ("neighbours", "b,wind,1,a|c", ", column neighbours: unknown neighbour 'c'"),
        ("models", "b,wind,1,blnd", ", column models: unknown wind model 'blnd'"),
        ("power_curve", "b,wind,1,[[3 0]]", ", column power_curve: '[[3 0]]' is not a list"),
    ],
)
def test_a_bad_row_is_named_with_its_column(load, column, row, words):
    with pytest.raises(InputError) as error:
        load(f"id,kind,capacity,{column}\na,wind,1,\n{row}\n")
    assert f"sites.csv, line 3{words}" in str(error.value)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("", "sites.csv: no header with the columns id, kind and capacity"),
        ("id,kind,capacity\n", "sites.csv: it lists no site"),
        ("id,kind\na,wind\n", "line 1: the column 'capacity' is required"),
        ("id,kind,capacity,ID\n", "line 1: the column 'id' appears twice"),
        ("id,kind,capacity,Lattitude\n", "line 1: unknown column 'Lattitude'; call it 'latitude'"),
        ("id;kind;capacity\na;wind;1.200\n", "line 2, column capacity: .* sites_file.decimal"),
        ("PAR1 and no more", "sites.csv: the Parquet data is damaged"),
        ("id,kind,capacity\n" + "a,wind,1\n" * 4, "more than the limit of 3 sites"),
    ],
)
def test_a_bad_file_is_refused(load, monkeypatch, data, words):
    monkeypatch.setattr(sites_file, "MAX_SITES", 3)
    with pytest.raises(InputError, match=words):
        load(data)


def test_settings_settle_the_decimal_mark_and_foreign_columns(load):
    data = "id;kind;capacity;Owner\na;wind;1.200;Stadtwerke\n"
    assert load(data, 'decimal = ","\nignore = ["owner"]').site[0].capacity == 1200


def test_other_errors_still_name_the_configuration(load):
    with pytest.raises(InputError, match=r"gone\.csv: no such file"):
        load("", path="gone.csv")
    with pytest.raises(InputError, match=r"sunvane\.toml: site 'x'\.capacity"):
        load(CSV, '[[site]]\nid = "x"\nkind = "wind"')


def test_the_manuals_example_loads(load):
    page = (Path(__file__).resolve().parents[2] / "docs/configuration.md").read_text()
    [example] = re.findall(r"```csv\n(id,kind.*?)```", page, re.S)
    assert load(example).sites["north-ridge"].power_curve[1] == (12, 2000)
