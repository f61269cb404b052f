"""Live scores and the report's tables, from the same forecasts and readings."""

import pytest

from sunvane.core.times import DAY, HOUR
from sunvane.messages.tables import forecast_table
from sunvane.models.history import ReadingBatch, SiteData
from sunvane.verification.report import ScoringOptions, SiteResults, build_report
from support.fleet import SOLAR, T0, WIND, make_config, readings, runs

MODELS = ("persistence", "climatology", "peen")
BANDS = {"all": "all", "1": "0-24h", "2": "24-48h", "3": "48-72h"}  # by the report's forecast day


@pytest.mark.parametrize(
    ("site", "all_hours"),
    [(WIND, False), (SOLAR, False), (SOLAR, True)],
    ids=["wind", "solar", "solar with nights"],
)
def test_live_scores_equal_the_reports_on_the_same_points(undisturbed, site, all_hours):
    config = make_config(
        site,
        models=MODELS,
        forecast={"every": "24h"},
        training={"refit": "never"},
        verification={"all_hours": all_hours, "lead_bands": [24, 48, 72]},
    )
    system, site, days = undisturbed(config), config.site[0], 6
    rows = readings(site, T0, T0 + days * DAY)
    rows[60]["power"], rows[84]["power"] = None, 3 * site.capacity  # one missing and one flagged
    for day, run in enumerate(runs(site, T0, T0 + days * DAY)):
        system.http.post("/api/v1/nwp", json=run)
        system.http.post("/api/v1/readings", json=rows[24 * day : 24 * day + 24])
    system.post("readings", {**rows[106], "power": 1.5, "revision": 1})
    system.tell_time(T0 + days * DAY + HOUR)

    tables = {model: forecast_table(system.forecasts(model=model)) for model in MODELS}
    records = SiteData(ReadingBatch.of(system.inputs("readings")), [])
    results = [SiteResults.of(site, tables, records)]
    report = build_report(config, results, ScoringOptions(all_hours), {})

    excluded = report.tables["excluded"].iloc[0]
    assert excluded["flagged"] > 0
    assert (excluded["night"] > 0) == (site.kind == "solar" and not all_hours)
    table = report.tables["by-forecast-day"].rename(columns={"coverage_80": "coverage"})
    assert len(table) == len(MODELS) * len(BANDS)
    for row in table.to_dict("records"):
        live = system.score(row["model"], site.id, "30d", BANDS[row["forecast_day"]])
        for name in ("n", "mean_power", "bias", "mae", "rmse", "crps", "pinball", "coverage"):
            value = float("nan") if getattr(live, name) is None else getattr(live, name)
            assert value == pytest.approx(row[name], abs=1e-5, nan_ok=True), (row["model"], name)
        assert live.improvement.keys() == {*MODELS} - {row["model"]}
        for reference, gains in live.improvement.items():
            expected = {score: row[f"{score}_gain_over_{reference}"] for score in gains}
            assert gains == pytest.approx(expected, abs=2e-5)
