"""The Python API, on simulated plants."""

import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import sunvane
from sunvane import InputError, InputWarning
from sunvane.core.times import DAY
from sunvane.models import MODELS
from support import commands
from support.fleet import SITES, T0, WIND, write_project

HILL, CUT, END = SITES["wind"], "2025-04-24", "2025-04-28"
BLEND = MODELS["blend"](effort=0.1)
pytestmark = pytest.mark.filterwarnings("error::sunvane.InputWarning")


def test_importing_is_quick():
    code = "import sunvane, sys; assert not {'numpy', 'pandas', 'pydantic'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_fit_and_predict_give_the_forecasts_of_a_backtest(runs, readings):
    frames = {"weather": runs, "readings": readings}
    result = sunvane.backtest(
        HILL, CUT, END, models=[BLEND, "persistence"], refit="never", **frames
    )
    for model in (BLEND, "persistence"):
        forecast = sunvane.fit(model, HILL, until=CUT, **frames).predict(
            issue_time="2025-04-27", **frames
        )
        keys = forecast[["model", "issue_time"]].drop_duplicates()
        pd.testing.assert_frame_equal(
            forecast.drop(columns="details"),
            keys.merge(result.forecasts)[list(forecast)].drop(columns="details"),
        )


@pytest.mark.slow
def test_a_script_without_a_main_guard_gets_what_the_command_writes(tmp_path):
    config = write_project(tmp_path, [WIND], T0 - 20 * DAY, T0)
    options = ("--from", CUT, "--to", END, "--models", "peen", "--out", tmp_path / "out")
    commands.sunvane("backtest", config, *options)
    (tmp_path / "script.py").write_text(
        f"import sunvane\nresult = sunvane.backtest('sunvane.toml', start='{CUT}', end='{END}', "
        "models=['peen'])\nresult.forecasts.to_parquet('forecasts.parquet')\n"
        "result.write_report('report')\n"
        "sunvane.score('sunvane.toml', 'out/forecasts.parquet').write_report('scored')\n"
    )
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True)
    pd.testing.assert_frame_equal(
        *(pd.read_parquet(tmp_path / name / "forecasts.parquet") for name in (".", "out"))
    )
    for folder in ("report", "scored"):
        assert (tmp_path / folder / "scores.csv").read_text() == (
            tmp_path / "out/scores.csv"
        ).read_text()


@pytest.mark.parametrize("model", ["qr", Ridge(alpha=2.0)], ids=str)
def test_a_saved_model_forecasts_the_same(model, runs, readings, tmp_path):
    site = sunvane.Site(**WIND, capacity_before=[("2025-04-05", 9)], step="1h")
    fitted = sunvane.fit(model, site, runs, readings, until=CUT)
    fitted.save(tmp_path / "new" / "model")
    loaded = sunvane.load_model(tmp_path / "new" / "model")
    assert (loaded.site, loaded.model, loaded.version) == (site, fitted.model, fitted.version)
    forecast = loaded.predict(weather=runs, readings=readings)
    pd.testing.assert_frame_equal(forecast, fitted.predict(weather=runs, readings=readings))
    assert forecast["issue_time"].iloc[0] == pd.Timestamp(runs["issue_time"].max())
    assert forecast["fallback"].isna().all()


def test_a_file_that_is_no_model_is_named(readings, tmp_path):
    sunvane.fit("peen", HILL, readings=readings).save(path := tmp_path / "model")
    (cut := tmp_path / "cut").write_bytes(path.read_bytes()[:100])
    with zipfile.ZipFile(later := tmp_path / "later", "w") as archive:
        archive.writestr("spec.json", '{"format": 99}')
    for wrong, cause in [(cut, "damaged"), (later, "later Sunvane"), (tmp_path / "x", "No such")]:
        with pytest.raises(InputError, match=f"{wrong.name}: .*{cause}"):
            sunvane.load_model(wrong)


def test_nothing_after_the_issue_time_is_seen(runs, readings):
    model, at = (
        sunvane.fit("new-reference", HILL, runs, readings, until=CUT),
        "2025-04-26T06:00:00Z",
    )
    later = readings.assign(power=readings["power"].where(readings["interval_end"] <= at, 9.0))
    earlier = readings.assign(power=readings["power"].where(readings["interval_end"] < at, 9.0))
    plain, same, other = (model.predict(runs, r, issue_time=at) for r in (readings, later, earlier))
    assert plain.equals(same)
    assert not plain.equals(other)


def test_a_forecast_of_the_training_period_warns(runs, readings):
    with pytest.warns(InputWarning, match="no test of its skill"):
        sunvane.fit("peen", HILL, runs, readings).predict(runs, readings, issue_time=CUT)


def test_too_little_history_warns_and_falls_back(runs, readings):
    with pytest.warns(InputWarning, match="too little"):
        model = sunvane.fit("qr", HILL, runs, readings[:3])
    assert set(model.predict(runs)["fallback"]) == {"untrained"}


def test_an_outage_lowers_delivered_power(runs, readings):
    outage = pd.DataFrame({"start": ["2025-04-30T00:00Z"], "end": ["2025-05-01T00:00Z"]})
    model = sunvane.fit("qr", HILL, runs, readings, until=CUT)
    forecast = model.predict(runs, availability=outage.assign(available_capacity=0))
    assert (forecast["delivered_mean"][:24] == 0).all()
    assert forecast["delivered_mean"][24:].tolist() == pytest.approx(forecast["mean"][24:].tolist())


FORMS = {
    "parsed times": lambda f: f.assign(interval_end=pd.to_datetime(f["interval_end"])),
    "local times": lambda f: f.assign(
        interval_end=pd.to_datetime(f["interval_end"]).dt.tz_convert("America/Chicago")
    ),
    "an index": lambda f: f.set_index(["site", "interval_end"]),
    "no site": lambda f: f.drop(columns="site"),
    "shuffled": lambda f: f.sample(frac=1, random_state=0),
    "other sites": lambda f: pd.concat([f, f.assign(site="dale", power=1)]),
    "text": lambda f: f.astype(str),
    "categories": lambda f: f.astype({"site": "category", "power": "Float64"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_a_frame_does_not_matter(form, readings):
    plain, other = (
        sunvane.fit("climatology", HILL, readings=f) for f in (readings, FORMS[form](readings))
    )
    assert plain.version == other.version


def _with(frame, row, column, value):
    frame = frame.astype({column: object})
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda f: _with(f, 17, "power", "lots")[10:], "readings, row 17: power: 'lots'"),
        (lambda f: _with(f, 5, "interval_end", "never"), "readings, row 5: interval_end"),
        (lambda f: _with(f, 5, "power", np.inf), "readings, row 5: power"),
        (
            lambda f: f.assign(interval_end=pd.to_datetime(f["interval_end"]).dt.tz_localize(None)),
            "no time zone.*timezone on the site",
        ),
        (lambda f: f.drop(columns="power"), "readings: the column power is missing"),
        (lambda f: f.rename(columns={"interval_end": "time"}), "interval_end is missing"),
        (lambda f: pd.concat([f[:3], _with(f, 1, "power", "x")[:3]]), "readings, row 4: power"),
        (lambda f: f.assign(site="dale"), "no rows of hill; its sites are dale"),
        (lambda f: pd.concat([f, f[:1].assign(power=9.5)]), "send a higher revision"),
        (lambda f: pd.concat([f, f["power"]], axis=1), "power appears twice"),
        (lambda f: f["power"], "must be a pandas DataFrame, not Series"),
        (lambda f: "readings.csv", "sunvane.read"),
    ],
)
def test_a_bad_frame_gets_a_clear_error(spoil, cause, readings):
    with pytest.raises(InputError, match=cause):
        sunvane.fit(
            "climatology", HILL.model_copy(update={"timezone": None}), readings=spoil(readings)
        )


def test_bad_rows_can_be_left_out_but_not_in_silence(runs, readings):
    spoilt = _with(readings, 17, "power", "lots")
    with pytest.warns(InputWarning, match="row 17"):
        result = sunvane.backtest(
            HILL, CUT, END, weather=runs, readings=spoilt, models="peen", on_bad_rows="warn"
        )
    assert result.rejected["origin"].tolist() == ["readings, row 17"]


def test_readings_that_do_not_fit_the_capacity_are_not_dropped_in_silence(readings):
    with pytest.warns(InputWarning, match="hill: .* do not fit a capacity of 10 MW"):
        sunvane.fit("climatology", HILL, readings=readings.assign(power=4 * readings["power"]))


def test_weather_without_a_zone_names_the_remedy_in_pandas(runs, readings):
    naive = runs.assign(issue_time=pd.to_datetime(runs["issue_time"]).dt.tz_localize(None))
    with pytest.raises(InputError, match=r"weather.*no time zone.*dt\.tz_localize"):
        sunvane.fit("qr", HILL, naive, readings)


def test_a_list_of_quantiles_holds_whole_percents(readings):
    model = sunvane.fit("peen", HILL, readings=readings)
    assert list(model.predict(readings=readings, quantiles=[9]).filter(regex=r"^q\d")) == ["q09"]
    with pytest.raises(InputError, match="whole percents"):
        model.predict(readings=readings, quantiles=[0.1, 0.5, 0.9])


@pytest.mark.slow
def test_combined_pools_own_models_without_a_vendor(runs, readings):
    models = ["qr", "physical", "climatology", "combined"]
    result = sunvane.backtest(
        HILL, "2025-04-14", END, weather=runs, readings=readings, models=models
    )
    loss = result.scores.query("lead_hours == 'all'").set_index("model")["npinball"]
    assert loss["combined"] < loss.drop("combined").mean() < loss["climatology"]
