"""Trees fitted by scikit-learn, as plain arrays that any later version can use."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sunvane.core.arrays import Array
from sunvane.models.base import Learned

BINS = 48  # the data that this was chosen on is not recorded
_EDGE_SAMPLE = 5000  # rows that bin edges are taken from
MAX_LEAVES = 16  # of a boosted tree, so that they fit the bits of one number


def bin_edges(x: Array) -> Array:
    """Column × edge. Binning once, here, is far quicker than scikit-learn's weighted binning in each fit."""
    sample = x[:: len(x) // _EDGE_SAMPLE + 1]
    return np.asarray(np.quantile(sample, np.arange(1, BINS) / BINS, axis=0).T, np.float32)


def binned(x: Array, edges: Array) -> Array:
    return np.array(list(map(np.searchsorted, edges, x.T)), float).T


def _collect(
    nodes: list[Any], index: int, splits: list[tuple[int, ...]], values: list[float]
) -> None:
    """Collect leaves from left to right, and for each split the bits of the leaves on its left."""
    leaf, value, feature, edge, left, right = nodes[index]
    if leaf:
        values.append(value)
        return
    first = len(values)
    _collect(nodes, left, splits, values)
    splits.append((feature, int(edge), (1 << len(values)) - (1 << first)))
    _collect(nodes, right, splits, values)


def export_boosted(models: Sequence[Any], edges: Array) -> Learned:
    """The mean of several `HistGradientBoostingRegressor` fitted to `binned` inputs.

    They have no public view of their trees, which is why scikit-learn's version is capped.
    """
    fitted = [predictor.nodes for model in models for [predictor] in model._predictors]
    table = np.zeros((len(fitted), MAX_LEAVES - 1, 3), int)
    value = np.zeros((len(fitted), MAX_LEAVES))
    fields = ["is_leaf", "value", "feature_idx", "num_threshold", "left", "right"]
    for number, nodes in enumerate(fitted):
        splits: list[tuple[int, ...]] = []
        values: list[float] = []
        _collect(nodes[fields].tolist(), 0, splits, values)
        table[number, : len(splits)] = np.reshape(splits, (-1, 3))
        value[number, : len(values)] = values
    feature, edge, left = table.T.copy()
    return {
        "feature": feature.astype(np.int16),
        "threshold": edges[feature, edge],
        "left": left.astype(np.uint16),
        "value": (value / len(models)).astype(np.float32),
        "base": np.array(np.mean([model._baseline_prediction for model in models])),
    }


def predict_boosted(trees: Learned, x: Array) -> Array:
    """Predict by QuickScorer (Lucchese et al., 2015), which needs no walk down each tree.

    A split that sends a row right rules out the leaves on its left. The row ends in the leftmost
    leaf that remains.
    """
    columns, count = x.T.copy(), len(trees["value"])
    ruled_out = np.zeros((count, len(x)), np.uint16)
    splits = zip(trees["feature"], trees["threshold"], trees["left"], strict=True)
    for feature, threshold, left in splits:
        ruled_out |= (columns[feature] > threshold[:, None]) * left[:, None]
    leaf = np.bitwise_count(ruled_out & ~(ruled_out + 1)) + MAX_LEAVES * np.arange(count)[:, None]
    return np.asarray(trees["value"].take(leaf).sum(axis=0, dtype=float) + trees["base"])


def export_forest(model: Any) -> Learned:
    """All the trees' nodes in one list. A leaf leads to itself."""
    fitted = [estimator.tree_ for estimator in model.estimators_]
    roots = np.cumsum([0, *(tree.node_count for tree in fitted)])
    feature, threshold, left, right = (
        np.concatenate([getattr(tree, name) for tree in fitted])
        for name in ("feature", "threshold", "children_left", "children_right")
    )
    offset, node = np.repeat(roots[:-1], np.diff(roots)), np.arange(roots[-1])
    # Rounded downwards, so that single-precision inputs split the same.
    rounded = threshold.astype(np.float32)
    rounded = np.where(rounded > threshold, np.nextafter(rounded, np.float32(-np.inf)), rounded)
    children = [np.where(left < 0, node, side + offset) for side in (left, right)]
    return {
        "roots": roots[:-1].astype(np.int32),
        "feature": np.where(left < 0, 0, feature).astype(np.int16),
        "threshold": rounded,
        "children": np.column_stack(children).astype(np.int32),
        "depth": np.array(max(tree.max_depth for tree in fitted)),
    }


def forest_leaves(trees: Learned, x: Array) -> Array:
    """The node that each row reaches in each tree of a forest."""
    flat, starts = x.ravel(), np.arange(len(x)) * x.shape[1]
    node = np.repeat(trees["roots"][:, None], len(x), axis=1)
    for _ in range(int(trees["depth"])):
        right = flat.take(trees["feature"].take(node) + starts) > trees["threshold"].take(node)
        node = trees["children"].take(2 * node + right)
    return node.T
