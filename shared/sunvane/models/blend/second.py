"""The second stage: from the first's outputs around a time, and the latest readings, to quantiles."""

from collections.abc import Sequence

import numpy as np

from sunvane.core.arrays import Array, Ints
from sunvane.core.times import HOUR
from sunvane.models._solvers import network, trees
from sunvane.models.base import Learned, nested, part
from sunvane.models.blend import first
from sunvane.models.blend.frame import Frame, Named
from sunvane.models.history import TimeSeries

LEVELS = np.array([1, 2.5, *range(5, 100, 5), 97.5, 99], np.float32) / 100
NO_READING = 1000 * HOUR
_KEPT = ("lead", "time of day:", "season:", "sun:", "shear:")


def level(outputs: Array) -> Array:
    return np.asarray((outputs[..., first.TREES] + outputs[..., first.MEAN]) / 2)


def nearby(frame: Frame, rows: Ints) -> Ints:
    """For each row, those from three hours before to three after, and then the run before's."""
    near = frame.around(rows, [HOUR, 2 * HOUR, 3 * HOUR])
    return np.array([*near.values(), frame.earlier(rows, 1)])


def _backs(step: int) -> Ints:
    return np.array([0, step, *range(2 * HOUR, 24 * HOUR, 2 * HOUR)])[:, None]


def before(frame: Frame, rows: Ints, age: Ints) -> Ints:
    """For each row, those of the day up to its last reading; -1 where no run has one."""
    seconds = age + _backs(frame.site.step)
    return frame.look(np.broadcast_to(rows, seconds.shape), -seconds)


def inputs(frame: Frame, near: Ints, outputs: Array, own: Named) -> Array:
    """`outputs` has the first stage's, by row of the frame. The first column is that stage's answer."""
    around = outputs[near]
    here, levels = around[3], level(around)
    scales = frame.scale[near[:7]] ** 4  # the night's outputs mean nothing
    if frame.site.kind == "solar":
        levels[:7] = np.where(scales > 0.16**4, levels[:7], levels[3])
    columns = [levels[3], *here[:, : first.NEIGHBOURS].T, *levels[[0, 1, 2, 4, 5, 6, 7]]]
    columns += [levels[2:5].mean(axis=0), levels[:7].mean(axis=0), levels[:7].std(axis=0)]
    columns += [
        here[:, first.HIGH] - here[:, first.LOW],
        np.abs(here[:, first.TREES] - here[:, first.MEAN]),
    ]
    columns += [np.abs(levels[7] - levels[3]), (levels[3] + here[:, first.MEDIAN]) / 2]
    if here.shape[1] > first.NEIGHBOURS:
        columns += [
            here[:, first.NEIGHBOURS :].mean(axis=1),
            here[:, first.NEIGHBOURS :].std(axis=1),
        ]
    columns += list(here[:, first.NEIGHBOURS :].T)
    driver = frame.driver_name
    columns += [
        c
        for name, c in own.items()
        if name.startswith(_KEPT)
        or name
        in (
            driver,
            f"{driver}:spread",
            f"direction_{driver[6:]}: sin",
            f"direction_{driver[6:]}: cos",
        )
    ]
    return np.array(columns, np.float32).T.copy()


def recent(
    frame: Frame,
    rows: Ints,
    age: Ints,
    past: Ints,
    outputs: Array,
    readings: Sequence[TimeSeries],
    now: Array,
) -> Array:
    """What the readings up to `age` before each row say, fading with that age.

    `readings` has the site's and then its neighbours', as shares of their limits. `now` is the first
    stage's answer for the rows.
    """
    step, backs = frame.site.step, _backs(frame.site.step)
    found, past = past >= 0, np.where(past >= 0, past, rows)
    then, scale = outputs[past], frame.scale[past]
    lit = found & (scale > 0.16)
    power = readings[0].at(frame.valid[rows] - age - backs) / scale
    weight = lit * np.isfinite(power) * scale
    error = np.where(weight > 0, power - level(then), 0)

    def mean(first: int, last: int) -> Array:
        return np.asarray(
            (error * weight)[first:last].sum(axis=0) / (weight[first:last].sum(axis=0) + 0.3)
        )

    # The last reading counts even where no run reaches back to it.
    seen = np.isfinite(power[0]) & (lit[0] | (frame.site.kind == "wind"))
    gap, change = np.where(seen, power[0] - now, 0), np.nan_to_num(power[0] - power[1]) * seen
    quick, slow, slowest = (np.exp(-(age - step) / (hours * HOUR)) for hours in (1.5, 6, 48))
    columns = [
        seen * quick,
        seen * slow,
        gap * quick,
        gap * slow,
        error[0] * quick,
        error[0] * slow,
    ]
    columns += [error[1] * slow, change * quick, np.abs(change) * quick, np.abs(error[0]) * slow]
    columns += [
        mean(0, 4) * slow,
        mean(0, len(backs)) * slowest,
        np.abs(error).mean(axis=0) * slowest,
    ]
    if others := readings[1:]:
        times = frame.valid[rows] - age
        miss = np.array([o.at(times) for o in others]) / scale[0] - then[0, :, first.NEIGHBOURS :].T
        columns += list(np.nan_to_num(miss) * lit[0] * slow)
    return np.array(columns, np.float32).T.copy()


def _leaf_quantiles(leaves: Array, y: Array, nodes: int) -> tuple[Array, Array]:
    """Each leaf's quantiles, and each node's row among them."""
    leaf, values = leaves[np.argsort(y)].ravel(), np.repeat(np.sort(y), leaves.shape[1])
    values = values[np.argsort(leaf, kind="stable")]
    counts = np.bincount(leaf, minlength=nodes)
    used = counts[counts > 0][:, None]
    place = np.clip(LEVELS * (used + 1) - 1, 0, used - 1) + np.cumsum(used)[:, None] - used
    return np.interp(place, np.arange(len(values)), values).astype(np.float16), (
        np.cumsum(counts > 0) - 1
    ).astype(np.int32)


def fit(x: Array, latest: Sequence[Array], lesson: first.Lesson, effort: float) -> Learned:
    """`latest` has the rows' `recent` inputs, drawn several times with different ages."""
    from sklearn.ensemble import ExtraTreesRegressor

    leaf = int(np.clip(len(x) // 20, 10, 40))
    grown = ExtraTreesRegressor(
        round(40 * effort), min_samples_leaf=leaf, max_features=0.4, random_state=0
    )
    forest = trees.forest(grown.fit(x, lesson.y, lesson.weight))
    forest["quantiles"], forest["row"] = _leaf_quantiles(
        grown.apply(x) + forest["roots"], lesson.y, len(forest["feature"])
    )

    both = np.vstack([np.hstack([x, own]) for own in latest])
    learned, sizes = first.standards(both), [both.shape[1], 48, 48, len(LEVELS)]
    usual = np.quantile(lesson.y - x[:, 0], LEVELS).astype(np.float32)

    def slope(out: Array, batch: Ints) -> Array:
        rows = batch % len(x)
        quantiles = x[rows, :1] + usual + 0.3 * out
        return np.asarray(
            network.pinball_gradient(quantiles, lesson.y[rows], LEVELS, lesson.top[rows])
            * lesson.weight[rows, None]
        )

    steps = round(effort * min(700, 50 + len(x) / 6))
    z = first.standardised(both, learned)
    weights = network.fit_adam(sizes, z, slope, steps, seed=0, weight_decay=2.5, input_noise=0.2)
    return {
        **learned,
        "network": weights,
        "sizes": np.array(sizes),
        "usual": usual,
        **nested("forest", forest),
    }


def respond(learned: Learned, x: Array, latest: Array, age: Ints) -> Array:
    forest, z = part("forest", learned), first.standardised(np.hstack([x, latest]), learned)
    grown = forest["quantiles"][forest["row"][trees.leaves(forest, x)]].mean(
        axis=1, dtype=np.float32
    )
    out = network.Network(learned["sizes"].tolist()).predict(learned["network"], z)
    net = np.maximum(np.sort(x[:, :1] + learned["usual"] + 0.3 * out, axis=1), 0)
    # The forest knows no readings, so it gives way while they are fresh.
    share = 0.5 * (1 - np.exp(-age / (8 * HOUR)))[:, None]
    return np.asarray(share * grown + (1 - share) * net)
