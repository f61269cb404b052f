"""The stages put together."""

import numpy as np
from pydantic import Field

from sunvane.core.arrays import Array, Ints
from sunvane.core.times import DAY, HOUR, Duration
from sunvane.messages import Fallback
from sunvane.models import features
from sunvane.models.base import (
    ForecastContext,
    Learned,
    Prediction,
    RunModel,
    TrainingContext,
    WorseFitError,
    nested,
    part,
)
from sunvane.models.blend import first, second
from sunvane.models.blend.frame import Frame, as_matrix
from sunvane.models.history import History, TimeSeries, WeatherRun
from sunvane.models.physical import Physical
from sunvane.scores.quantile import at_levels

_FOLDS = 4
_MOST_ROWS = 24_000
_EARLIER_RUNS = 4
_GROWN_UP = 30  # days of readings, after which `physical` has no share
_BEFORE_UPGRADE = 0.3
_CHECKED = 14 * DAY
_MUCH_WORSE = 1.3
_FINE = np.arange(0.005, 1, 0.01)


class Blend(RunModel):
    name = "blend"
    needs_fit = False
    uses_neighbours = recalibrates = True
    half_life: Duration = Field(730 * DAY, ge=7 * DAY)
    effort: float = Field(1, ge=0.1, le=10)

    def fit(self, training: TrainingContext) -> Learned:
        site, history = training.site, training.history
        table = features.samples(training, at_least=max(48, DAY // site.step))
        runs = table.runs
        others = {name: own.readings.usable() for name, own in sorted(history.neighbours.items())}
        rows = features.thinned(
            np.flatnonzero(table.usable), round(_MOST_ROWS * min(self.effort, 1))
        )
        learned: Learned = {
            **table.summary(),
            "neighbours": np.array(list(others), dtype=str),
            "limits": np.array(
                [
                    training.limit,
                    *(
                        max(np.quantile(o.power, 0.999), 1e-9) if len(o) else np.inf
                        for o in others.values()
                    ),
                ]
            ),
            "longest_lead": np.array((table.valid - table.issue)[rows].max()),
            "seasons": np.array(np.ptp(table.valid[rows]) > 330 * DAY),
            "days": np.array(_days(site.kind, table.valid[rows], site.step)),
        }
        frame = Frame(site, runs, history, learned)
        own, more = frame.inputs(np.arange(len(frame.valid)))
        every, readings, scale = as_matrix(own | more), _shares(history, learned), frame.scale[rows]
        weight = scale * 0.5 ** ((table.valid[rows].max() - table.valid[rows]) / self.half_life)
        for upgrade in training.upgrades.get(table.source, ()):
            weight = weight * np.where(
                (table.issue[rows] < upgrade) & (upgrade <= table.issue[-1]), _BEFORE_UPGRADE, 1
            )
        folds = features.week_folds(table.valid[rows], _FOLDS)
        order = np.argsort(table.valid[rows])
        fold = folds[order][
            np.minimum(np.searchsorted(table.valid[rows][order], frame.valid), len(rows) - 1)
        ]
        lesson = first.Lesson(
            x=every[rows],
            for_trees=len(own),
            y=(table.power[rows] / training.limit / scale).astype(np.float32),
            top=(1 / scale).astype(np.float32),
            others=np.array(
                [np.clip(o.at(table.valid[rows]), 0, 1.2) / scale for o in readings[1:]], np.float32
            )
            .reshape(-1, len(rows))
            .T,
            weight=(weight / weight.mean()).astype(np.float32),
            fold=folds,
        )
        stage, unseen = first.fit(lesson, every, fold, self.effort)
        self._check(training, runs, frame.valid[rows], lesson, second.level(unseen[rows]), rows)
        x = second.inputs(
            frame,
            second.nearby(frame, rows),
            unseen,
            {name: column[rows] for name, column in own.items()},
        )
        latest = [
            second.recent(
                frame, rows, age, second.before(frame, rows, age), unseen, readings, x[:, 0]
            )
            for age in _ages(frame, rows)
        ]
        return {
            **learned,
            **nested("first", stage),
            **nested("second", second.fit(x, latest, lesson, self.effort)),
            **_reliance(stage, lesson, [*own, *more]),
        }

    def _check(
        self,
        training: TrainingContext,
        runs: list[WeatherRun],
        valid: Ints,
        lesson: first.Lesson,
        unseen: Array,
        rows: Ints,
    ) -> None:
        """Against the model in use, on the newest readings that neither has seen."""
        previous = training.previous
        if previous is None or str(previous.get("source")) != runs[0].source:
            return
        fresh = np.flatnonzero(valid > max(training.previous_until, valid.max() - _CHECKED))
        if len(np.unique(valid[fresh])) * training.site.step < 2 * DAY:
            return
        count = sum(run.valid[-1] >= valid[fresh].min() - 5 * DAY for run in runs)
        skipped = sum(len(run.valid) for run in runs[:-count])
        frame = Frame(training.site, runs[-count:], training.history, previous)
        fresh = fresh[rows[fresh] >= skipped]
        own, more = frame.inputs(rows[fresh] - skipped)
        theirs = second.level(first.respond(part("first", previous), as_matrix(own | more)))
        theirs = theirs * float(previous["limits"][0]) / training.limit
        new, old = (
            np.average(np.abs(lesson.y[fresh] - y), weights=lesson.weight[fresh])
            for y in (unseen[fresh], theirs)
        )
        if not new <= _MUCH_WORSE * old + 0.01:
            raise WorseFitError(
                f"its error on recent readings is {new:.3f}, and that of the model in use {old:.3f}"
            )

    def predict_run(
        self, learned: Learned, context: ForecastContext, run: WeatherRun, rows: Ints
    ) -> Prediction:
        share = min(float(learned.get("days", 0)) / _GROWN_UP, 1) ** 0.5
        found = self._learned(learned, context, run, rows) if share else None
        if found and share == 1:
            return found
        plain = Physical().predict_run({}, context, run, rows)
        if not found:
            plain.fallback[:] = Fallback.UNTRAINED
            return plain
        for ours, theirs in ((found.mean, plain.mean), (found.quantiles, plain.quantiles)):
            ours += (1 - share) * np.nan_to_num(theirs - ours)
        return found

    def _learned(
        self, learned: Learned, context: ForecastContext, run: WeatherRun, rows: Ints
    ) -> Prediction:
        history = context.history
        before = [
            r for r in history.runs if r.source == run.source and r.issue_time < run.issue_time
        ]
        frame = Frame(context.site, [*before[-_EARLIER_RUNS:], run], history, learned)
        rows = rows + len(frame.valid) - len(run.valid)
        readings = _shares(history, learned)
        last = int(readings[0].usable().time.max(initial=0))
        age = np.clip(frame.valid[rows] - last, context.site.step, second.NO_READING)
        near, past = second.nearby(frame, rows), second.before(frame, rows, age)
        needed = np.flatnonzero(np.bincount(np.append(near, past[past >= 0])))
        own, more = frame.inputs(needed)
        outputs = np.zeros((len(frame.valid), 1 + learned["first/sizes"][-1]), np.float32)
        outputs[needed] = first.respond(part("first", learned), as_matrix(own | more))
        places = np.searchsorted(needed, rows)
        x = second.inputs(
            frame, near, outputs, {name: column[places] for name, column in own.items()}
        )
        latest = second.recent(frame, rows, age, past, outputs, readings, x[:, 0])
        limit, levels = float(learned["limits"][0]), second.LEVELS.astype(float).round(3)
        raw = (
            np.clip(
                second.respond(part("second", learned), x, latest, age) * frame.scale[rows, None],
                0,
                1,
            )
            * limit
        )
        mean = at_levels(raw, levels, _FINE).mean(axis=1)
        return Prediction(
            mean,
            at_levels(raw, levels, context.levels),
            features.partial_weather(frame.missing[rows]),
        )

    def explain(self, learned: Learned) -> dict[str, str]:
        shares = zip(learned["reliance_on"].tolist(), learned["reliance"].tolist(), strict=True)
        return {
            "days of readings": f"{float(learned['days']):.0f}",
            **{name: f"error {rise:+.0%} when shuffled" for name, rise in shares},
        }


def _days(kind: str, valid: Ints, step: int) -> float:
    """How many days the readings amount to. Solar ones come only by day."""
    return float(len(np.unique(valid)) * step / DAY * (2 if kind == "solar" else 1))


def _shares(history: History, learned: Learned) -> list[TimeSeries]:
    each = [
        history,
        *(history.neighbours.get(name) or History() for name in learned["neighbours"].tolist()),
    ]
    return [
        TimeSeries(own.readings.time, own.readings.power / limit)
        for own, limit in zip(each, learned["limits"], strict=True)
    ]


def _ages(frame: Frame, rows: Ints) -> list[Ints]:
    """Ages of the last reading to train with: fresh, as when the run came, and none at all."""
    rng, step = np.random.default_rng(0), frame.site.step
    lead = -((frame.issue[rows] - frame.valid[rows]) // step) * step
    fresh = step * np.ceil(np.exp(rng.uniform(-0.7, np.log(12 * HOUR / step), len(rows)))).astype(
        np.int64
    )
    usual = np.where(rng.random(len(rows)) < 0.5, np.maximum(lead, step), second.NO_READING)
    return [fresh, usual]


def _reliance(stage: Learned, lesson: first.Lesson, names: list[str]) -> Learned:
    """How much the first stage's error rises when each group of inputs is shuffled."""
    rows, rng = features.thinned(np.arange(len(lesson.y)), 200), np.random.default_rng(0)
    groups = np.array([name.partition(":")[0] for name in names])

    def error(group: str) -> float:
        x = lesson.x[rows]
        x[:, groups == group] = rng.permutation(x[:, groups == group])
        return (
            float(
                np.abs(second.level(first.respond(stage, x)) - lesson.y[rows]) @ lesson.weight[rows]
            )
            + 1e-9
        )

    whole = error("")
    rises = sorted(
        ((error(group) / whole - 1, group) for group in np.unique(groups).tolist()), reverse=True
    )
    return {
        "reliance": np.array([rise for rise, _ in rises]),
        "reliance_on": np.array([group for _, group in rises]),
    }
