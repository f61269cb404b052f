"""What an ensemble's spread adds to `blend` and `physical`. All weather and plants here are SIMULATED.

The size of each run's error varies from day to day, and its 20 members know that size, but spread
only 80% as far as they should. Real ensembles know it less well, so real gains will be smaller.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit

from sunvane.core import sun
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR, parse_time
from sunvane.models import MODELS, Model, plant
from sunvane.models.base import ForecastContext
from sunvane.models.forecasting import fit, forecast
from sunvane.models.history import History, TimeSeries, WeatherRun
from sunvane.models.recalibration import TrackRecord
from sunvane.scores.quantile import pinball_each
from sunvane.weather.catalogue import MEMBER_LEVELS, quantile_names, spread_name, statistic_of

START, SOURCE, MEMBERS, LEADS = parse_time("2025-01-01T00:00Z"), "simulated", 20, 48
LEVELS = np.arange(5, 100, 5) / 100
SITES = {
    "wind": Site(id="simulated-wind", kind="wind", capacity=1, hub_height=100),
    "solar": Site(id="simulated-solar", kind="solar", capacity=1, latitude=37, longitude=15),
}


def _red_noise(rng: np.random.Generator, shape: tuple[int, ...], hours: float) -> np.ndarray:
    """Standard normal, with that correlation time along the last axis."""
    memory, white = np.exp(-1 / hours), rng.standard_normal(shape)
    white[..., 1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], white)


@dataclass(frozen=True)
class Simulation:
    site: Site
    readings: TimeSeries
    runs: list[WeatherRun]  # one a day
    uncertainty: TimeSeries  # the logarithm of the errors' size, relative to the usual one

    def keeping_spread(self, first: int, last: int = 10**6) -> "Simulation":
        """With ensemble statistics only in the runs of these days."""
        runs = [
            run
            if first <= day <= last
            else replace(run, values={n: c for n, c in run.values.items() if not statistic_of(n)})
            for day, run in enumerate(self.runs)
        ]
        return replace(self, runs=runs)

    def history(self, day: int, days: int = 10**6) -> History:
        """As known when that day's run is issued."""
        runs = self.runs[max(day - days, 0) : day + 1]
        return History(self.readings.between(0, START + day * DAY), runs)


def simulate(kind: str, days: int, seed: int = 0, informative: bool = True) -> Simulation:
    """Unless `informative`, the spread varies as much, but has nothing to do with the errors."""
    site, rng, hours = SITES[kind], np.random.default_rng(seed), 24 * days + LEADS
    ends = START + HOUR * np.arange(1, hours + 1)
    predictable, (uncertainty, unrelated) = (
        _red_noise(rng, (hours,), 24),
        0.5 * _red_noise(rng, (2, hours), 18),
    )
    state = predictable + 0.4 * np.exp(uncertainty) * _red_noise(rng, (hours,), 5)

    def weather(states: np.ndarray, steps: slice) -> np.ndarray:
        if kind == "wind":
            return np.maximum(7.5 + 3 * states, 0)
        return sun.clear_sky(site, ends[steps]) * 1.05 * expit(0.6 + 1.8 * states)

    variable, truth = "speed_100m" if kind == "wind" else "ghi", weather(state, slice(None))
    # The plant is not quite the one that `physical` assumes.
    power = plant.share(site, ends, {variable: 0.95 * truth}) * rng.normal(1, 0.03, hours)
    runs = []
    for day in range(days):
        steps, lead = slice(24 * day, 24 * day + LEADS), np.arange(1, LEADS + 1) / LEADS
        drift = 0.15 * np.sqrt(lead) * _red_noise(rng, (LEADS,), 12)
        size = 0.4 * np.exp((uncertainty if informative else unrelated)[steps])
        size = 0.8 * np.hypot(size, 0.15 * np.sqrt(lead))
        states = predictable[steps] + drift + size * _red_noise(rng, (MEMBERS, LEADS), 5)
        members = weather(states, steps)
        values = {variable: members.mean(axis=0), spread_name(variable): members.std(axis=0)}
        quantiles = np.quantile(members, MEMBER_LEVELS, axis=0)
        values |= dict(zip(quantile_names(variable), quantiles, strict=True))
        issue = START + day * DAY
        runs.append(WeatherRun(SOURCE, issue, issue, ends[steps], values))
    readings = TimeSeries(ends, np.clip(power, 0, 1))
    return Simulation(site, readings, runs, TimeSeries(ends, uncertainty))


def evaluate(model: Model, simulation: Simulation, training_days: int) -> dict[str, tuple]:
    """Fit once, and forecast from each later run. With no training days, no reading is ever known.

    Gives the pinball loss and the 80% interval's coverage: over all steps, and over the third of
    them where the weather is most and least uncertain.
    """
    site, fitted, record, points = simulation.site, None, TrackRecord(), []
    if training_days:
        now = START + training_days * DAY
        fitted = fit(model, site, (SOURCE,), simulation.history(training_days), now)
    for day, run in list(enumerate(simulation.runs))[training_days:]:
        history = simulation.history(day, 4) if fitted else History(runs=[run])
        context = ForecastContext(site, (SOURCE,), run.issue_time, history, run.valid, LEVELS)
        prediction = forecast(model, fitted, context, record=record)
        if prediction.uncalibrated is not None:
            record = record.extended(run.issue_time, run.valid, prediction.uncalibrated)
        measured, quantiles = simulation.readings.at(run.valid), prediction.quantiles
        inside = (quantiles[:, 1] <= measured) & (measured <= quantiles[:, -2])
        columns = [pinball_each(measured, quantiles, LEVELS), inside]
        columns.append(simulation.uncertainty.at(run.valid))
        points.append(np.array(columns)[:, sun.scored_hours(site, run.valid)])
    loss, inside, uncertainty = np.hstack(points)
    low, high = np.quantile(uncertainty, [1 / 3, 2 / 3])
    groups = {"all": np.isfinite(loss), "high": uncertainty > high, "low": uncertainty < low}
    return {name: (loss[steps].mean(), inside[steps].mean()) for name, steps in groups.items()}


def main(training_days: int = 120, test_days: int = 180, seeds: tuple = (1, 2, 3)) -> None:
    print("SIMULATED ensembles. Pinball loss, and how often the 80% interval holds.\n")
    print("| Site | Model | Spread | All steps | High spread | Low spread |")
    print("|---|---|---|---|---|---|")
    never = 10**6
    cases = [  # the model, its training days, a label, the first day with spread, and if that tells
        ("blend", training_days, "None", never, True),
        ("blend", training_days, "Throughout", 0, True),
        ("blend", training_days, "Only since the fit", training_days + 1, True),
        ("blend", training_days, "Unrelated to the errors", 0, False),
        ("physical", 0, "None", never, True),
        ("physical", 0, "Throughout", 0, True),
    ]
    for kind in SITES:
        for name, days, label, first, informative in cases:
            results = []
            for seed in seeds:
                simulation = simulate(kind, training_days + test_days, seed, informative)
                scores = evaluate(MODELS[name](), simulation.keeping_spread(first), days)
                results.append(list(scores.values()))
            cells = [f"{loss:.4f}, {held:.0%}" for loss, held in np.mean(results, axis=0)]
            print(f"| {kind.title()} | `{name}` | {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
