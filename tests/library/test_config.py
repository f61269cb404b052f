import pytest

from sunvane.config import load_config
from sunvane.core.errors import InputError

SITE = '[[site]]\nid = "a"\nkind = "wind"\ncapacity = 5\n'


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SITE + "capcity = 3", "site 'a'.capcity: unknown setting"),
        (SITE.replace("5", "-5"), "site 'a'.capacity"),
        (SITE.replace("wind", "solar"), "needs latitude and longitude"),
        (SITE + 'step = "7min"', "step must be one of"),
        (SITE + 'timezone = "Berlin"', "not a time zone"),
        (SITE + 'neighbours = ["b"]', "unknown neighbour 'b'"),
        (SITE + 'models = ["anne"]', "did you mean 'anen'"),
        (SITE + "[model.anen]\nmembers = 0", "model.anen.members"),
        (SITE + SITE, "2 sites or portfolios have the id 'a'"),
        ("version = 2\n" + SITE, "version"),
        (SITE + "unit = kW", "line 5"),
        ("a = " + "[" * 5000, "not valid TOML"),
        ("", "site: this setting is required"),
    ],
)
def test_a_mistake_is_named_with_its_file(tmp_path, text, cause):
    (path := tmp_path / "sunvane.toml").write_text(text)
    with pytest.raises(InputError) as raised:
        load_config(path)
    assert str(path) in str(raised.value)
    assert cause in str(raised.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_by_notepad_loads_with_paths_beside_it(tmp_path, encoding):
    text = '[history]\nreadings = "r.csv"\n' + SITE
    (path := tmp_path / "sunvane.toml").write_text(text, encoding, newline="\r\n")
    assert load_config(path).history.readings == (str(tmp_path / "r.csv"),)


def test_the_public_data_sets_load_as_they_stand(data):
    sizes = {path.parent.name: len(load_config(path).site) for path in data.glob("*/sunvane.toml")}
    assert sizes == {
        "catania": 1,
        "gefcom2012-wind": 4,
        "gefcom2014-solar": 3,
        "gefcom2014-wind": 10,
        "pvod": 3,
    }
