"""Trees that scikit-learn grew, as plain arrays that any later version can use."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sunvane.core.arrays import Array
from sunvane.models.base import Learned

BINS = 48
MAX_LEAVES = 16  # of a boosted tree, so that they fit the bits of one number


def bin_edges(x: Array) -> Array:
    """Column × edge. Binning once, here, is far quicker than scikit-learn's weighted binning in each fit."""
    return np.asarray(
        np.quantile(x[:: len(x) // 5000 + 1], np.arange(1, BINS) / BINS, axis=0).T, np.float32
    )


def binned(x: Array, edges: Array) -> Array:
    return np.array(
        [np.searchsorted(own, column) for own, column in zip(edges, x.T, strict=False)], float
    ).T


def _splits(nodes: list[Any], at: int, splits: list[tuple[int, ...]], values: list[float]) -> None:
    """Collect leaves from left to right, and for each split the bits of the leaves on its left."""
    leaf, value, feature, edge, left, right = nodes[at]
    if leaf:
        values.append(value)
        return
    first = len(values)
    _splits(nodes, left, splits, values)
    splits.append((feature, int(edge), (1 << len(values)) - (1 << first)))
    _splits(nodes, right, splits, values)


def boosted(models: Sequence[Any], edges: Array) -> Learned:
    """The mean of several `HistGradientBoostingRegressor` fitted to `binned` inputs.

    They have no public view of their trees.
    """
    grown = [predictor.nodes for model in models for [predictor] in model._predictors]
    table, value = (
        np.zeros((len(grown), MAX_LEAVES - 1, 3), int),
        np.zeros((len(grown), MAX_LEAVES)),
    )
    for number, nodes in enumerate(grown):
        splits: list[tuple[int, ...]] = []
        values: list[float] = []
        _splits(
            nodes[["is_leaf", "value", "feature_idx", "num_threshold", "left", "right"]].tolist(),
            0,
            splits,
            values,
        )
        table[number, : len(splits)], value[number, : len(values)] = (
            np.reshape(splits, (-1, 3)),
            values,
        )
    feature, edge, left = table.T.copy()
    return {
        "feature": feature.astype(np.int16),
        "threshold": edges[feature, edge],
        "left": left.astype(np.uint16),
        "value": (value / len(models)).astype(np.float32),
        "base": np.array(np.mean([model._baseline_prediction for model in models])),
    }


def boosted_response(trees: Learned, x: Array) -> Array:
    """A split that sends a row right rules out the leaves on its left, and the first leaf left is its own.

    That is QuickScorer's idea (Lucchese et al., 2015), which takes no walk down each tree.
    """
    columns, count = x.T.copy(), len(trees["value"])
    out = np.zeros((count, len(x)), np.uint16)
    for feature, threshold, left in zip(
        trees["feature"], trees["threshold"], trees["left"], strict=True
    ):
        out |= (columns[feature] > threshold[:, None]) * left[:, None]
    leaf = np.bitwise_count(out & ~(out + 1)) + MAX_LEAVES * np.arange(count)[:, None]
    return np.asarray(trees["value"].take(leaf).sum(axis=0, dtype=float) + trees["base"])


def forest(model: Any) -> Learned:
    """All the trees' nodes in one list. A leaf leads to itself."""
    grown = [estimator.tree_ for estimator in model.estimators_]
    roots = np.cumsum([0, *(tree.node_count for tree in grown)])
    feature, threshold, left, right = (
        np.concatenate([getattr(tree, name) for tree in grown])
        for name in ("feature", "threshold", "children_left", "children_right")
    )
    offset, own = np.repeat(roots[:-1], np.diff(roots)), np.arange(roots[-1])
    # Rounded downwards, so that single-precision inputs split the same.
    rounded = threshold.astype(np.float32)
    rounded = np.where(rounded > threshold, np.nextafter(rounded, np.float32(-np.inf)), rounded)
    children = [np.where(left < 0, own, side + offset) for side in (left, right)]
    return {
        "roots": roots[:-1].astype(np.int32),
        "feature": np.where(left < 0, 0, feature).astype(np.int16),
        "threshold": rounded,
        "children": np.column_stack(children).astype(np.int32),
        "depth": np.array(max(tree.max_depth for tree in grown)),
    }


def leaves(trees: Learned, x: Array) -> Array:
    """The node that each row reaches in each tree of a forest."""
    flat, starts = x.ravel(), np.arange(len(x)) * x.shape[1]
    node = np.repeat(trees["roots"][:, None], len(x), axis=1)
    for _ in range(int(trees["depth"])):
        right = flat.take(trees["feature"].take(node) + starts) > trees["threshold"].take(node)
        node = trees["children"].take(2 * node + right)
    return node.T
