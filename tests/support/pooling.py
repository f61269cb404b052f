"""A pool driven directly with simulated vendors, and `combined` on HEFTCom2024."""

import re

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import ndtr

import sunvane
from sunvane import scores
from sunvane.core.times import DAY, HOUR, forecast_steps
from sunvane.messages import VendorForecast
from sunvane.messages.context import LocalContext
from sunvane.models.history import TimeSeries
from sunvane.products.combining.pool import Pool
from support.fleet import T0, WIND, make_config, normal_forecast

PERCENTS = list(range(10, 100, 10))
LEVELS = np.array(PERCENTS) / 100


def _persistent_noise(random, hours, memory):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.standard_normal(hours))


def simulated_trial(errors, days, seed=0, silent_from=None):
    """Point vendors that issue daily, with errors of these sizes, beside a model without weather.

    Returns for each issue the pinball loss of `combined` and of each vendor's calibrated quantiles
    over the next 24 hours, the share within the pool's 80% interval, and the last `combined`.
    With `silent_from`, the first vendor stops on that day.
    """
    random, vendors = np.random.default_rng(seed), list(errors)
    time = T0 + HOUR * np.arange(1, 24 * (days + 4))
    weather = _persistent_noise(random, len(time), 0.95)
    measured = TimeSeries(time, WIND["capacity"] * ndtr(weather))
    forecast = {"official": "combined", "quantiles": PERCENTS}
    config = make_config(forecast=forecast, verification={"vendors": vendors})
    pool, rows = Pool(config, LocalContext("hill")), []
    for now in range(T0, T0 + days * DAY, 6 * HOUR):
        valid = forecast_steps(now, HOUR)
        for name in vendors if now % DAY == 0 else ():
            seen = weather[time > now][:72] + errors[name] * _persistent_noise(random, 72, 0.8)
            mean = WIND["capacity"] * ndtr(seen / np.hypot(1, errors[name]))
            fields = {"model": name, "quantiles": {}, "mean": mean.tolist()}
            sent = normal_forecast("hill", issue=now).model_copy(update=fields)
            if not (name == vendors[0] and silent_from and now >= T0 + silent_from * DAY):
                pool.add(VendorForecast(site="hill", available_at=now, known_at=now, forecast=sent))
        own = normal_forecast("hill", 5, 3, now).model_copy(
            update={"fallback": ["no-weather"] * 72}
        )
        known, upper = measured.between(0, now), np.full(72, float(WIND["capacity"]))
        issued = {}
        for name in vendors if now % DAY == 0 else ["combined"]:
            issued |= pool.issue({"blend": own}, known, upper, name)
        if now % DAY == 0:
            truth = measured.at(valid[:24])
            tables = {n: np.array([*f.quantiles.values()]).T[:24] for n, f in issued.items()}
            losses = {
                name: scores.pinball(measured=truth, quantiles=table, levels=LEVELS)
                for name, table in tables.items()
            }
            low, high = tables["combined"][:, [0, -1]].T
            rows.append(losses | {"coverage": np.mean((low <= truth) & (truth <= high))})
    return pd.DataFrame(rows), issued["combined"]


def heftcom(market, folder):
    """The day-ahead backtest, and the pinball loss in MWh of it and of the vendor's point forecast."""
    source = market / "gb-2024"
    text = (source / "sunvane.toml").read_text()
    text = re.sub(r"(?m)^(prices|settlement|price_impact|bidding) = .*\n", "", text)
    text = re.sub(r'"(\w+\.csv\.gz)"', lambda match: f'"{source / match[1]}"', text)
    (folder / "sunvane.toml").write_text(text)
    options = {"models": "combined", "issue": "day-ahead", "quantiles": 9}
    issued = sunvane.backtest(
        folder / "sunvane.toml", "2024-02-19", "2024-05-19", **options
    ).forecasts
    readings = pd.read_csv(source / "readings.csv.gz", parse_dates=["interval_end"])
    power = readings.groupby("interval_end")["power"].sum()[issued["valid_time"]].to_numpy()
    point = pd.read_csv(source / "forecasts.csv.gz")["mean"].to_numpy()
    quantiles = issued[[f"q{percent}" for percent in PERCENTS]].to_numpy()
    pooled = scores.pinball(measured=power / 2, quantiles=quantiles / 2, levels=LEVELS)
    return issued, pooled, np.abs(power - point).mean() / 4
