"""The first stage: boosted trees, kernel regression, and a network that also predicts the neighbours."""

from dataclasses import dataclass

import numpy as np

from sunvane.core.arrays import Array, Ints
from sunvane.models._solvers import kernel_ridge, network, trees
from sunvane.models.base import Learned, nested, part

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95], np.float32)
TREES, MEAN, LOW, MEDIAN, HIGH, NEIGHBOURS = 0, 1, 2, 4, 6, 7  # columns of the output
_OWN_OUTPUTS = 1 + len(LEVELS)  # of the network: the mean and the quantiles, then the neighbours

# The data that these were chosen on is not recorded.
_HIDDEN, _EPOCHS, _STEP_RANGE = (96, 48), 18, (150, 1500)
_INPUT_NOISE = 0.25
_MEAN_WEIGHT, _QUANTILE_WEIGHT, _NEIGHBOUR_WEIGHT = 2, 0.5, 0.7  # in the network's loss
_LEAK = 0.1  # the slope of an output beyond its bounds, so that plateaus need no learning
_MAX_Z_SCORE = 5
_BOOSTING_ROUNDS, _BOOSTING_RATE, _MAX_BOOSTING_RATE = 150, 0.06, 0.3
_TREE_SETTINGS = {"max_depth": 6, "max_features": 0.25}
_LEAF_ROWS = (5, 50)  # a leaf holds a fiftieth of the rows, within this range
# Chosen on GEFCom2014 before its test periods.
_KERNEL_SHARE = 0.4
_TOTAL_DECAY, _DECAY_RANGE = 1850, (1.2, 4)  # weight decay times steps, so few rows get more of it


@dataclass(frozen=True)
class TrainingSet:
    """Targets and their bound are shares of the site's limit, divided by the frame's scale."""

    x: Array
    tree_columns: int  # the trees get only so many of the first columns
    y: Array
    upper_bound: Array
    neighbour_power: Array  # NaN where unknown
    weight: Array
    fold: Ints


def fit_scaler(x: Array) -> Learned:
    std = x.std(axis=0)
    return {"centre": x.mean(axis=0), "spread": np.where(std > 1e-6, std, np.inf).astype("f4")}


def standardised(x: Array, scaler: Learned) -> Array:
    z = (x - scaler["centre"]) / scaler["spread"]
    return np.asarray(np.clip(z, -_MAX_Z_SCORE, _MAX_Z_SCORE))


def _fit_network(
    z: Array, data: TrainingSet, rows: Ints, sizes: list[int], seed: int, effort: float
) -> Array:
    y, top, weight = data.y[rows], data.upper_bound[rows], data.weight[rows]
    neighbour_weight = np.isfinite(data.neighbour_power[rows]) * np.float32(_NEIGHBOUR_WEIGHT)
    neighbour_power, intercept = np.nan_to_num(data.neighbour_power[rows]), y.mean()

    def gradient(output: Array, batch: Ints) -> Array:
        output = output + intercept
        bounded = _LEAK * output + (1 - _LEAK) * np.clip(output, 0, top[batch, None])
        pinball = network.pinball_gradient(output[:, 1:_OWN_OUTPUTS], y[batch], LEVELS, top[batch])
        mean = _MEAN_WEIGHT * (bounded[:, :1] - y[batch, None])
        others = (bounded[:, _OWN_OUTPUTS:] - neighbour_power[batch]) * neighbour_weight[batch]
        terms = np.hstack([mean, _QUANTILE_WEIGHT * pinball, others])
        return np.asarray(terms * weight[batch, None])

    steps = np.clip(_EPOCHS * len(rows) / network.BATCH_SIZE, *_STEP_RANGE)
    decay, steps = np.clip(_TOTAL_DECAY / steps, *_DECAY_RANGE), round(effort * steps)
    weights = network.fit_adam(sizes, z[rows], gradient, steps, seed, decay, _INPUT_NOISE)
    weights[-sizes[-1] :] += intercept
    return weights


def _predict_network(learned: Learned, weights: Array, z: Array) -> Array:
    output = network.Network(learned["sizes"].tolist()).predict(weights, z)
    output[:, 0] = np.clip(output[:, 0], 0, learned["top"])
    return output


def _with_kernel(outputs: Array, kernel: Learned, z: Array, top: Array) -> Array:
    """The outputs, with the trees' mean and the network's both moved towards a kernel fit's, if any."""
    if kernel:
        by_kernel = np.clip(kernel_ridge.predict(kernel, z), 0, top)[:, None]
        outputs[:, [TREES, MEAN]] += _KERNEL_SHARE * (by_kernel - outputs[:, [TREES, MEAN]])
    return outputs


def fit(
    data: TrainingSet, all_x: Array, all_folds: Ints, effort: float, use_kernel: bool
) -> tuple[Learned, Array]:
    """The models of each fold, and out-of-fold outputs for `all_x`, which has the untrained rows too."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    sizes = [data.x.shape[1], *_HIDDEN, _OWN_OUTPUTS + data.neighbour_power.shape[1]]
    learned = fit_scaler(data.x)
    learned |= {"top": np.array(data.upper_bound.max()), "sizes": np.array(sizes)}
    z, edges = standardised(data.x, learned), trees.bin_edges(data.x[:, : data.tree_columns])
    bins = trees.binned(data.x, edges)
    out_of_fold, boosters, networks = np.zeros((len(all_x), 1 + sizes[-1]), np.float32), [], []

    def fit_kernel(rows: Ints) -> Learned:
        return (
            kernel_ridge.fit(z[rows], data.y[rows], data.weight[rows], effort) if use_kernel else {}
        )

    for fold in np.unique(all_folds).tolist():
        rows, held_out = np.flatnonzero(data.fold != fold), all_folds == fold
        booster = HistGradientBoostingRegressor(
            learning_rate=min(_BOOSTING_RATE / effort, _MAX_BOOSTING_RATE),
            max_iter=round(_BOOSTING_ROUNDS * effort),
            max_leaf_nodes=trees.MAX_LEAVES,
            min_samples_leaf=int(np.clip(len(rows) // 50, *_LEAF_ROWS)),
            max_bins=trees.BINS,
            early_stopping=False,
            random_state=fold,
            **_TREE_SETTINGS,
        )
        boosters.append(booster.fit(bins[rows], data.y[rows], data.weight[rows]))
        networks.append(weights := _fit_network(z, data, rows, sizes, fold, effort))
        kernel = fit_kernel(rows)
        held_out_z = standardised(all_x[held_out], learned)
        boosted = booster.predict(trees.binned(all_x[held_out], edges))
        outputs = np.column_stack([boosted, _predict_network(learned, weights, held_out_z)])
        out_of_fold[held_out] = _with_kernel(outputs, kernel, held_out_z, learned["top"])
    # One kernel fit to all rows predicts in a quarter of the time that the folds' would take.
    learned |= nested("kernel", fit_kernel(np.arange(len(z))))
    learned |= nested("trees", trees.export_boosted(boosters, edges))
    return {**learned, "networks": np.array(networks)}, out_of_fold


def predict(learned: Learned, x: Array) -> Array:
    """The mean output of all folds' models, as row × column."""
    x = x[:, : learned["sizes"][0]]  # fits stored by 0.1.0 lack the last inputs
    z, boosted = standardised(x, learned), trees.predict_boosted(part("trees", learned), x)
    networks = [_predict_network(learned, weights, z) for weights in learned["networks"]]
    outputs = np.column_stack([boosted, np.mean(networks, axis=0)]).astype(np.float32)
    return _with_kernel(outputs, part("kernel", learned), z, learned["top"])


def point_forecast(outputs: Array) -> Array:
    return np.asarray((outputs[..., TREES] + outputs[..., MEAN]) / 2)
