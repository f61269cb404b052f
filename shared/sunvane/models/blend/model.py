"""The `blend` estimator, which fits and chains the two stages."""

import numpy as np
from pydantic import Field

from sunvane.core.arrays import Array, Floats, Ints
from sunvane.core.times import DAY, HOUR, Duration
from sunvane.messages import Fallback
from sunvane.models import features
from sunvane.models._solvers.linear_quantiles import mean_and_quantiles
from sunvane.models.base import (
    ForecastContext,
    Learned,
    Prediction,
    TrainingContext,
    WorseFitError,
    nested,
    part,
)
from sunvane.models.blend import first, second, spread_skill
from sunvane.models.blend.frame import Frame, as_matrix
from sunvane.models.blend.from_weather import from_weather
from sunvane.models.ensembles import EnsembleModel
from sunvane.models.history import RECENT_RUNS, History, TimeSeries, WeatherRun
from sunvane.models.physical import Physical

# The data that these were chosen on is not recorded.
_FOLDS, _MAX_ROWS = 4, 24_000
_WARMUP_DAYS = 30  # of readings, after which `physical` has no share
_WEIGHT_BEFORE_UPGRADE = 0.3  # of runs from before their weather model was upgraded
_NEIGHBOUR_LIMIT_LEVEL, _MAX_NEIGHBOUR_SHARE = 0.999, 1.2  # a quantile of readings; a share of it
_MAX_FRESH_AGE = 12 * HOUR
_CHECK_SPAN, _MIN_CHECK_SPAN = 14 * DAY, 2 * DAY  # of the readings that a refit is checked on
_MAX_ERROR_RATIO, _ERROR_MARGIN = 1.3, 0.01  # of a refit, against the model in use
_IMPORTANCE_ROWS = 200


class Blend(EnsembleModel):
    name = "blend"
    needs_fit = False
    uses_neighbours = recalibrates = True
    half_life: Duration = Field(730 * DAY, ge=7 * DAY)
    effort: float = Field(1, ge=0.1, le=10)

    def fit(self, training: TrainingContext) -> Learned:
        site, history = training.site, training.history
        table = features.samples(training, at_least=max(features.MIN_ROWS, DAY // site.step))
        rows = table.usable_rows(round(_MAX_ROWS * min(self.effort, 1)))
        valid, neighbours = table.valid[rows], sorted(history.neighbours)
        limits = [_neighbour_limit(history.neighbours[name]) for name in neighbours]
        learned = table.summary() | {
            "neighbours": np.array(neighbours, dtype=str),
            "limits": np.array([training.limit, *limits]),
            "longest_lead": np.array((valid - table.issue[rows]).max()),
            "seasons": features.spans_a_year(valid),
            "days": np.array(len(np.unique(valid)) * features.days_per_reading(site)),
        }
        frame = Frame(site, table.runs, history, learned)
        common, extra = frame.inputs(np.arange(len(frame.valid)))
        all_x, shares = as_matrix(common | extra), _power_shares(history, learned)
        scale = frame.scale[rows]
        weight = scale * 0.5 ** ((valid.max() - valid) / self.half_life)
        for upgrade in training.upgrades.get(table.source, ()):
            if upgrade <= table.issue[-1]:
                weight[table.issue[rows] < upgrade] *= _WEIGHT_BEFORE_UPGRADE
        others = np.reshape([share.at(valid) for share in shares[1:]], (-1, len(rows)))
        data = first.TrainingSet(
            x=all_x[rows],
            tree_columns=len(common),
            y=(table.power[rows] / training.limit / scale).astype(np.float32),
            upper_bound=(1 / scale).astype(np.float32),
            neighbour_power=(np.clip(others, 0, _MAX_NEIGHBOUR_SHARE) / scale).astype(np.float32).T,
            weight=(weight / weight.mean()).astype(np.float32),
            fold=features.week_folds(valid, _FOLDS),
        )
        # A row that is not trained on joins the fold of the next one in time that is.
        order = np.argsort(valid)
        all_folds = data.fold[order].take(np.searchsorted(valid[order], frame.valid), mode="clip")
        # A kernel falls back to the mean under a sun that it has not seen, so solar needs a year.
        use_kernel = site.kind == "wind" or bool(learned["seasons"])
        stage, outputs = first.fit(data, all_x, all_folds, self.effort, use_kernel)
        _reject_if_worse(training, table, rows, data, first.point_forecast(outputs[rows]))
        x = second.inputs(frame, second.nearby_rows(frame, rows), outputs, common, rows)
        reading_x = []
        for age in _training_ages(frame, rows):
            past = second.past_of(frame, rows, age, outputs)
            reading_x.append(second.reading_inputs(site, valid, age, x[:, 0], scale, past, shares))
        learned |= nested("second", second.fit(x, reading_x, data, self.effort))
        learned |= nested("ensemble", spread_skill.fit(table, rows, data, outputs))
        return learned | nested("first", stage) | _importances(stage, data, [*common, *extra])

    def predict_run(
        self, learned: Learned, context: ForecastContext, run: WeatherRun, rows: Ints
    ) -> Prediction:
        share = min(float(learned.get("days", 0)) / _WARMUP_DAYS, 1) ** 0.5
        if not share:
            physical = Physical().predict_run({}, context, run, rows)
            physical.fallback[:] = Fallback.UNTRAINED
            return physical
        prediction = _predict_stages(learned, context, run, rows)
        if share < 1:
            physical = Physical().predict_run({}, context, run, rows)
            prediction.mean += (1 - share) * np.nan_to_num(physical.mean - prediction.mean)
            difference = np.nan_to_num(physical.quantiles - prediction.quantiles)
            prediction.quantiles += (1 - share) * difference
        return prediction

    def explain(self, learned: Learned) -> dict[str, str]:
        rises = zip(learned["reliance_on"].tolist(), learned["reliance"].tolist(), strict=True)
        lines = {"days of readings": f"{float(learned['days']):.0f}"}
        lines |= {name: f"error {rise:+.0%} when shuffled" for name, rise in rises}
        if "ensemble/exponent" in learned:
            widening = 2 ** float(learned["ensemble/exponent"]) - 1
            lines["ensemble spread"] = f"intervals {widening:+.0%} at twice the normal spread"
        return lines


def _predict_stages(
    learned: Learned, context: ForecastContext, run: WeatherRun, rows: Ints
) -> Prediction:
    site, history, valid = context.site, context.history, run.valid[rows]
    runs = [r for r in history.runs if r.source == run.source and r.issue_time < run.issue_time]
    runs, shares = [*runs, run], _power_shares(history, learned)
    last_reading = int(shares[0].usable().time.max(initial=0))
    age = np.clip(valid - last_reading, site.step, second.NO_READING)
    weather = from_weather(learned, context, runs, valid, age)
    kept = rows - weather.first_row
    x, scale = weather.x[kept], weather.scale[kept]
    past = weather.past(valid - age - second.lags(site.step))
    reading_x = second.reading_inputs(site, valid, age, x[:, 0], scale, past, shares)
    raw = second.predict(part("second", learned), x, weather.by_forest[kept], reading_x, age)
    raw = np.clip(raw * scale[:, None], 0, 1)
    raw = spread_skill.adjusted(part("ensemble", learned), site, runs, rows, age, raw)
    raw = np.clip(raw, 0, 1) * float(learned["limits"][0])
    mean, quantiles = mean_and_quantiles(raw, second.LEVELS.astype(float).round(3), context.levels)
    return Prediction(mean, quantiles, features.partial_weather(weather.missing[kept]))


def _reject_if_worse(
    training: TrainingContext,
    table: features.Samples,
    rows: Ints,
    data: first.TrainingSet,
    out_of_fold: Array,
) -> None:
    """Compare a refit with the model in use, on the newest readings, which neither was fitted to."""
    previous, runs, valid = training.previous, table.runs, table.valid[rows]
    if previous is None or str(previous.get("source")) != table.source:
        return
    recent = np.flatnonzero(valid > max(training.previous_until, valid.max() - _CHECK_SPAN))
    if len(np.unique(valid[recent])) * training.site.step < _MIN_CHECK_SPAN:
        return
    count = sum(run.valid[-1] >= valid[recent].min() - RECENT_RUNS for run in runs)
    skipped = sum(len(run.valid) for run in runs[:-count])
    frame = Frame(training.site, runs[-count:], training.history, previous)
    recent = recent[rows[recent] >= skipped]
    common, extra = frame.inputs(rows[recent] - skipped)
    in_use = first.point_forecast(first.predict(part("first", previous), as_matrix(common | extra)))
    new, old = (
        np.average(np.abs(data.y[recent] - y), weights=data.weight[recent])
        for y in (out_of_fold[recent], in_use * float(previous["limits"][0]) / training.limit)
    )
    if not new <= _MAX_ERROR_RATIO * old + _ERROR_MARGIN:
        raise WorseFitError(
            f"its error on recent readings is {new:.3f}, and that of the model in use {old:.3f}"
        )


def _neighbour_limit(history: History) -> float:
    power: Floats = history.readings.usable().power
    return max(float(np.quantile(power, _NEIGHBOUR_LIMIT_LEVEL)), 1e-9) if len(power) else np.inf


def _power_shares(history: History, learned: Learned) -> list[TimeSeries]:
    """The site's readings and then each neighbour's, as shares of their limits."""
    neighbours = (history.neighbours.get(n) or History() for n in learned["neighbours"].tolist())
    return [
        TimeSeries(site.readings.time, site.readings.power / limit)
        for site, limit in zip([history, *neighbours], learned["limits"], strict=True)
    ]


def _training_ages(frame: Frame, rows: Ints) -> list[Ints]:
    """Two ages of the last reading for each row: a log-uniform short one, and its lead or none."""
    rng, step = np.random.default_rng(0), frame.site.step
    lead = -((frame.issue[rows] - frame.valid[rows]) // step) * step
    # From half a step, which is rounded up, so that the shortest age is drawn too.
    steps = np.ceil(np.exp(rng.uniform(-0.7, np.log(_MAX_FRESH_AGE / step), len(rows))))
    old = np.where(rng.random(len(rows)) < 0.5, np.maximum(lead, step), second.NO_READING)
    return [step * steps.astype(np.int64), old]


def _importances(stage: Learned, data: first.TrainingSet, names: list[str]) -> Learned:
    """Permutation importance: the rise in the first stage's error as each group is shuffled."""
    rows, rng = (
        features.subsample(np.arange(len(data.y)), _IMPORTANCE_ROWS),
        np.random.default_rng(0),
    )
    groups = np.array([name.partition(":")[0] for name in names])

    def error(group: str) -> float:
        x = data.x[rows]
        x[:, groups == group] = rng.permutation(x[:, groups == group])
        errors = first.point_forecast(first.predict(stage, x)) - data.y[rows]
        return float(np.abs(errors) @ data.weight[rows]) + 1e-9

    baseline = error("")
    ranked = sorted(
        ((error(g) / baseline - 1, g) for g in np.unique(groups).tolist()), reverse=True
    )
    rises, ordered_groups = zip(*ranked, strict=True)
    return {"reliance": np.array(rises), "reliance_on": np.array(ordered_groups)}
