"""Storms, and feeds that break."""

import numpy as np

from hard.trials import Row, backtest, held, loss, midnight, scaled
from sunvane.core.times import DAY, HOUR

WIND_2014, WIND_2012 = "gefcom2014-wind", "gefcom2012-wind"


def storm():
    """Every fourth day has a storm that peaks at 31 to 37 m/s, with the run's own directions."""
    start, speeds = midnight("2013-01-01"), {}

    def stormy(run):
        day = (run.issue_time - start) // DAY
        if day < 0 or day % 4:
            return run
        speed = np.hypot(run.variables["u_100m"], run.variables["v_100m"])
        peak = (31.5 + day // 4 % 6) * np.exp(-(((np.arange(24) - 6 - day % 13) / 12) ** 2))
        speeds.update({(run.site, t): s for t, s in zip(run.valid_time, peak, strict=True)})
        return scaled(run, np.maximum(peak / speed, 1))

    models = ("blend", "ann-glm", "qr", "anen")
    asked = {"models": models, "run": stormy, "settings": {"cut_out": 25}}
    points = backtest(WIND_2014, "2013-01-01", "2013-03-01", **asked).points()
    at = zip(points["site"], points["valid"], strict=True)
    points = points[np.array([speeds.get(place, 0) for place in at]) >= 31]
    for model, own in points.groupby("model"):
        mean, low = own["mean"].max(), own[10].max()
        yield Row(
            f"31 m/s or more, `{model}`",
            f"Highest mean, and q10, of {len(own):,} steps",
            f"{mean:.1%}, {low:.1%}",
            "≤ 25%, ≤ 2%",
            mean <= 0.25 and low <= 0.02,
        )


def windless():
    """Every third run holds only an unknown column."""

    def without_wind(run):
        noise = np.random.default_rng(run.issue_time).normal(size=len(run.valid_time))
        return run.model_copy(update={"variables": {"quality": noise.tolist()}})

    def loss_with(broken):
        def alter(run):
            hit = (
                run.issue_time >= midnight("2010-10-01") and run.issue_time // (12 * HOUR) % 3 == 0
            )
            return broken(run) if hit else run

        asked = {"every": 12 * HOUR, "run": alter, "refit": "monthly", "preset": "light"}
        return loss(backtest(WIND_2012, "2010-10-01", "2010-12-30", **asked).points())

    more = loss_with(without_wind) / loss_with(lambda run: None) - 1
    yield Row(
        "Runs without wind", "Loss above that of absent runs", f"{more:+.1%}", "≤ 2%", more <= 0.02
    )


def height_lost():
    """The models learn from 100 m alone, and from 2013 on the feed has only 10 m."""

    def points(before):
        def alter(run):
            height = before if run.issue_time < midnight("2013-01-01") else "10m"
            kept = {n: column for n, column in run.variables.items() if n.endswith(f"_{height}")}
            return run.model_copy(update={"variables": kept})

        return backtest(WIND_2014, "2013-01-01", "2013-03-01", refit="monthly", run=alter).points()

    lost = points("100m")
    more, inside = loss(lost) / loss(points("10m")) - 1, held(lost)
    case = "100 m wind lost, 10 m left"
    yield Row(case, "Loss above a model trained on 10 m", f"{more:+.1%}", "≤ 25%", more <= 0.25)
    yield Row(case, "The 80% interval holds", f"{inside:.1%}", "70–90%", 0.7 <= inside <= 0.9)


def broken_feed():
    """For ten days in each month of a quarter, the feed is in another unit, or repeats one run."""

    def broken(time):
        day = (time - midnight("2010-10-01")) // DAY
        return 0 <= day < 90 and day % 30 >= 20

    def frozen():
        last = {}

        def alter(run):
            if broken(run.issue_time):
                return run.model_copy(update={"variables": last[run.site]})
            last[run.site] = run.variables
            return run

        return alter

    faults = {
        "A feed in km/h": lambda run: scaled(run, 3.6) if broken(run.issue_time) else run,
        "A feed in knots": lambda run: scaled(run, 1.944) if broken(run.issue_time) else run,
        "A frozen feed": frozen(),
    }
    for case, alter in faults.items():
        points = backtest(WIND_2012, "2010-10-01", "2010-12-30", run=alter, preset="light").points()
        points = points[points["issue"].map(broken)]
        value = f"{points['label'].notna().mean():.0%}, {held(points):.0%}"
        yield Row(case, "Steps labelled, and within the 80% interval", value)


def first_summer():
    """Catania's models learn from January and February alone, and are not refitted."""

    def young(site, sample):
        return sample if sample.time > midnight("2011-01-01") else None

    asked = {"models": ("blend", "qr"), "sample": young}
    points = backtest("catania", "2011-03-01", "2011-09-01", **asked).points()
    points = points[(points["valid"] > midnight("2011-06-01")) & (points[99] > 0)]
    for model, own in points.groupby("model"):
        value = f"{(own['label'] == 'unfamiliar-weather').mean():.0%}, {held(own):.0%}"
        yield Row(
            f"A first summer, `{model}`", "Steps labelled, and within the 80% interval", value
        )
