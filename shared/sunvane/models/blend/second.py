"""The second stage: from the first's outputs around a time, and the latest readings, to quantiles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sunvane.core.arrays import Array, Floats, Ints, Mask
from sunvane.core.site import Site
from sunvane.core.times import HOUR
from sunvane.models._solvers import network, trees
from sunvane.models.base import Learned, nested
from sunvane.models.blend import first
from sunvane.models.blend.frame import NIGHT_SCALE, Frame, NamedInputs
from sunvane.models.history import TimeSeries

LEVELS = np.array([1, 2.5, *range(5, 100, 5), 97.5, 99], np.float32) / 100
NO_READING = 1000 * HOUR  # the age that stands for none at all
_REUSED_INPUTS = ("lead", "time of day:", "season:", "sun:", "shear:")

# The data that these were chosen on is not recorded.
_DAYLIGHT_SCALE = NIGHT_SCALE + 0.01  # up to this scale, the first stage's outputs mean nothing
_FADING_HOURS = (1.5, 6, 48)  # time constants with which readings lose their influence
_ERROR_PRIOR = 0.3  # the weight of "no error" in a mean of recent errors
_FOREST_TREES, _FOREST_FEATURES = 40, 0.4
_LEAF_ROWS = (10, 40)  # a leaf holds a twentieth of the rows, within this range
_FOREST_SHARE, _FOREST_ONSET = 0.5, 8 * HOUR  # it has no readings, so it counts as they age
_HIDDEN, _WEIGHT_DECAY, _INPUT_NOISE, _OUTPUT_SCALE = (48, 48), 2.5, 0.2, 0.3
_MIN_STEPS, _MAX_STEPS, _ROWS_PER_STEP = 50, 700, 6


def nearby_rows(frame: Frame, rows: Ints) -> Ints:
    """For each row: the seven from 3 h before to 3 h after, then the same time in the previous run."""
    window = frame.window(rows, [HOUR, 2 * HOUR, 3 * HOUR])
    return np.array([*window.values(), frame.in_earlier_run(rows, 1)])


class Past(NamedTuple):
    """The first stage at the `lags` before each row's last reading, as lag × row."""

    has_run: Mask  # where this is false, the others mean nothing
    outputs: Array
    scale: Floats


def lags(step: int) -> Ints:
    return np.array([0, step, *range(2 * HOUR, 24 * HOUR, 2 * HOUR)])[:, None]


def past_of(frame: Frame, rows: Ints, age: Ints, outputs: Array) -> Past:
    seconds = age + lags(frame.site.step)
    lagged = frame.shifted(np.broadcast_to(rows, seconds.shape), -seconds)
    return Past(lagged >= 0, outputs[lagged], frame.scale[lagged])


def inputs(
    frame: Frame, nearby: Ints, outputs: Array, first_inputs: NamedInputs, positions: Ints
) -> Array:
    """Column 0 is the first stage's point forecast.

    Its `outputs` are by row of the frame, and `positions` are those of the rows in its inputs.
    """
    points, output = first.point_forecast(outputs[nearby]), outputs[nearby[3]].T
    window, point, previous = points[:7], points[3], points[7]
    if frame.site.kind == "solar":
        window = np.where(frame.scale[nearby[:7]] > _DAYLIGHT_SCALE, window, point)
    columns = [point, *output[: first.NEIGHBOURS], *window[:3], *window[4:], previous]
    columns += [window[2:5].mean(axis=0), window.mean(axis=0), window.std(axis=0)]
    columns += [output[first.HIGH] - output[first.LOW]]
    columns += [np.abs(output[first.TREES] - output[first.MEAN]), np.abs(previous - point)]
    columns += [(point + output[first.MEDIAN]) / 2]
    if len(neighbours := output[first.NEIGHBOURS :]):
        columns += [neighbours.mean(axis=0), neighbours.std(axis=0), *neighbours]
    driver = frame.driver_name
    direction = f"direction_{driver.removeprefix('speed_')}:"
    reused = (driver, f"{driver}:spread", f"{direction} sin", f"{direction} cos")
    columns += [
        c[positions] for n, c in first_inputs.items() if n.startswith(_REUSED_INPUTS) or n in reused
    ]
    return np.array(columns, np.float32).T.copy()


def reading_inputs(
    site: Site,
    valid: Ints,
    age: Ints,
    point: Array,
    scale: Floats,
    past: Past,
    shares: Sequence[TimeSeries],
) -> Array:
    """Inputs from the readings up to `age` before each row, which fade with that age.

    `shares` has the site's readings and then its neighbours', as shares of their limits.
    """
    step, last_reading = site.step, valid - age
    past_outputs, scale = past.outputs, np.where(past.has_run, past.scale, scale)
    comparable = past.has_run & (scale > _DAYLIGHT_SCALE)
    power = shares[0].at(last_reading - lags(step)) / scale
    weight = comparable * np.isfinite(power) * scale
    error = np.where(weight > 0, power - first.point_forecast(past_outputs), 0)
    recent_bias, daily_bias = (
        (error * weight)[:count].sum(axis=0) / (weight[:count].sum(axis=0) + _ERROR_PRIOR)
        for count in (4, len(error))
    )
    # The last reading counts even where no run reaches back to it.
    known = np.isfinite(power[0]) & (comparable[0] | (site.kind == "wind"))
    excess = np.where(known, power[0] - point, 0)
    change = np.nan_to_num(power[0] - power[1]) * known
    quick, slow, slowest = (np.exp(-(age - step) / (hours * HOUR)) for hours in _FADING_HOURS)
    columns = [value * fading for value in (known, excess, error[0]) for fading in (quick, slow)]
    columns += [error[1] * slow, change * quick, np.abs(change) * quick, np.abs(error[0]) * slow]
    columns += [recent_bias * slow, daily_bias * slowest, np.abs(error).mean(axis=0) * slowest]
    expected = past_outputs[0, :, first.NEIGHBOURS :].T
    nearby = np.array([share.at(last_reading) for share in shares[1:]]).reshape(expected.shape)
    columns.extend(np.nan_to_num(nearby / scale[0] - expected) * comparable[0] * slow)
    return np.array(columns, np.float32).T.copy()


def _leaf_quantiles(leaves: Array, y: Array, nodes: int) -> Learned:
    """Each leaf's quantiles, and each node's row among them."""
    leaf, values = leaves[np.argsort(y)].ravel(), np.repeat(np.sort(y), leaves.shape[1])
    values = values[np.argsort(leaf, kind="stable")]
    counts = np.bincount(leaf, minlength=nodes)
    sizes = counts[counts > 0][:, None]
    rank = np.clip(LEVELS * (sizes + 1) - 1, 0, sizes - 1) + np.cumsum(sizes)[:, None] - sizes
    quantiles = np.interp(rank, np.arange(len(values)), values).astype(np.float16)
    return {"quantiles": quantiles, "row": (np.cumsum(counts > 0) - 1).astype(np.int32)}


def fit(x: Array, reading_x: Sequence[Array], data: first.TrainingSet, effort: float) -> Learned:
    """`reading_x` has the rows' `reading_inputs`, several times over with different ages."""
    from sklearn.ensemble import ExtraTreesRegressor

    count, leaf = round(_FOREST_TREES * effort), int(np.clip(len(x) // 20, *_LEAF_ROWS))
    extra_trees = ExtraTreesRegressor(
        count, min_samples_leaf=leaf, max_features=_FOREST_FEATURES, random_state=0
    )
    forest = trees.export_forest(extra_trees.fit(x, data.y, data.weight))
    forest |= _leaf_quantiles(
        extra_trees.apply(x) + forest["roots"], data.y, len(forest["feature"])
    )

    joined = np.vstack([np.hstack([x, columns]) for columns in reading_x])
    learned, sizes = first.fit_scaler(joined), [joined.shape[1], *_HIDDEN, len(LEVELS)]
    error_quantiles = np.quantile(data.y - x[:, 0], LEVELS).astype(np.float32)

    def gradient(output: Array, batch: Ints) -> Array:
        rows = batch % len(x)
        quantiles = x[rows, :1] + error_quantiles + _OUTPUT_SCALE * output
        pinball = network.pinball_gradient(quantiles, data.y[rows], LEVELS, data.upper_bound[rows])
        return np.asarray(pinball * data.weight[rows, None])

    steps = round(effort * min(_MAX_STEPS, _MIN_STEPS + len(x) / _ROWS_PER_STEP))
    z = first.standardised(joined, learned)
    learned["network"] = network.fit_adam(sizes, z, gradient, steps, 0, _WEIGHT_DECAY, _INPUT_NOISE)
    return learned | {"sizes": np.array(sizes), "usual": error_quantiles} | nested("forest", forest)


def predict_forest(forest: Learned, x: Array) -> Array:
    leaves = forest["row"][trees.forest_leaves(forest, x)]
    return np.asarray(forest["quantiles"][leaves].mean(axis=1, dtype=np.float32))


def predict(learned: Learned, x: Array, by_forest: Array, reading_x: Array, age: Ints) -> Array:
    """Quantiles at `LEVELS`: a weighted mean of the forest's and the network's."""
    z = first.standardised(np.hstack([x, reading_x]), learned)
    output = network.Network(learned["sizes"].tolist()).predict(learned["network"], z)
    by_network = np.maximum(np.sort(x[:, :1] + learned["usual"] + _OUTPUT_SCALE * output), 0)
    share = _FOREST_SHARE * (1 - np.exp(-age / _FOREST_ONSET))[:, None]
    return np.asarray(share * by_forest + (1 - share) * by_network)
