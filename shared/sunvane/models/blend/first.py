"""The first stage: boosted trees for the mean, and a network for the site and its neighbours at once."""

from dataclasses import dataclass

import numpy as np

from sunvane.core.arrays import Array, Ints
from sunvane.models._solvers import network, trees
from sunvane.models.base import Learned, nested, part

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95], np.float32)
TREES, MEAN, LOW, MEDIAN, HIGH, NEIGHBOURS = 0, 1, 2, 4, 6, 7  # columns of the output
_HIDDEN = (96, 48)
_EPOCHS = 18
_NEIGHBOURS_WEIGHT = 0.7


@dataclass(frozen=True)
class Lesson:
    """Training rows. Targets and their limit are shares of the site's limit, over the frame's scale."""

    x: Array
    for_trees: int  # how many of the columns
    y: Array
    top: Array
    others: Array  # the neighbours' power; NaN where unknown
    weight: Array
    fold: Ints


def standardised(x: Array, learned: Learned) -> Array:
    return np.asarray(np.clip((x - learned["centre"]) / learned["spread"], -5, 5))


def standards(x: Array) -> Learned:
    spread = x.std(axis=0)
    return {
        "centre": x.mean(axis=0),
        "spread": np.where(spread > 1e-6, spread, np.inf).astype(np.float32),
    }


def _network(
    x: Array, lesson: Lesson, rows: Ints, sizes: list[int], seed: int, effort: float
) -> Array:
    y, top, weight = lesson.y[rows], lesson.top[rows], lesson.weight[rows]
    known = np.isfinite(lesson.others[rows]) * np.float32(_NEIGHBOURS_WEIGHT)
    others, start = np.nan_to_num(lesson.others[rows]), y.mean()

    def slope(out: Array, batch: Ints) -> Array:
        out = out + start
        # Beyond a bound, an output counts almost as that bound, so the plateaus need no learning.
        bounded = 0.1 * out + 0.9 * np.clip(out, 0, top[batch, None])
        mean = 2 * (bounded[:, :1] - y[batch, None])
        quantiles = 0.5 * network.pinball_gradient(out[:, 1:6], y[batch], LEVELS, top[batch])
        rest = (bounded[:, 6:] - others[batch]) * known[batch]
        return np.asarray(np.hstack([mean, quantiles, rest]) * weight[batch, None])

    steps = round(effort * np.clip(_EPOCHS * len(rows) / 256, 150, 1500))
    weights = network.fit_adam(
        sizes, x[rows], slope, steps, seed, weight_decay=1.2, input_noise=0.25
    )
    weights[-sizes[-1] :] += start
    return weights


def _answer(weights: Array, sizes: list[int], x: Array, top: Array) -> Array:
    answer = network.Network(sizes).predict(weights, x)
    answer[:, 0] = np.clip(answer[:, 0], 0, top)
    return answer


def fit(lesson: Lesson, every: Array, fold: Ints, effort: float) -> tuple[Learned, Array]:
    """The models of each fold, and the outputs for `every` row from those that have not seen its fold."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    learned = standards(lesson.x) | {"top": np.array(lesson.top.max())}
    x, sizes = (
        standardised(lesson.x, learned),
        [lesson.x.shape[1], *_HIDDEN, 6 + lesson.others.shape[1]],
    )
    edges = trees.bin_edges(lesson.x[:, : lesson.for_trees])
    bins = trees.binned(lesson.x, edges)
    unseen, boosters, nets = np.zeros((len(every), 1 + sizes[-1]), np.float32), [], []
    for k in np.unique(fold).tolist():
        rows, held = np.flatnonzero(lesson.fold != k), fold == k
        booster = HistGradientBoostingRegressor(
            learning_rate=min(0.06 / effort, 0.3),
            max_iter=round(150 * effort),
            max_leaf_nodes=trees.MAX_LEAVES,
            max_depth=6,
            min_samples_leaf=int(np.clip(len(rows) // 50, 5, 50)),
            max_features=0.25,
            max_bins=trees.BINS,
            early_stopping=False,
            random_state=k,
        )
        boosters.append(booster.fit(bins[rows], lesson.y[rows], lesson.weight[rows]))
        nets.append(_network(x, lesson, rows, sizes, k, effort))
        unseen[held, TREES] = booster.predict(trees.binned(every[held], edges))
        unseen[held, MEAN:] = _answer(
            nets[-1], sizes, standardised(every[held], learned), learned["top"]
        )
    grown = nested("trees", trees.boosted(boosters, edges))
    return {**learned, **grown, "networks": np.array(nets), "sizes": np.array(sizes)}, unseen


def respond(learned: Learned, x: Array) -> Array:
    z, sizes = standardised(x, learned), learned["sizes"].tolist()
    nets = np.mean(
        [_answer(weights, sizes, z, learned["top"]) for weights in learned["networks"]], axis=0
    )
    return np.column_stack([trees.boosted_response(part("trees", learned), x), nets]).astype(
        np.float32
    )
