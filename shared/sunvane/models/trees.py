"""Trees that scikit-learn grew, as plain arrays that any later version can use."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sunvane.arrays import Array
from sunvane.models.base import Learned

BINS = 48


def _joined(trees: Sequence[tuple[Array, ...]], depth: int) -> Learned:
    """From each tree's feature, threshold, left, right and leaf mask. A leaf leads to itself."""
    roots = np.cumsum([0, *(len(tree[0]) for tree in trees)])
    feature, threshold, left, right, leaf = (
        np.concatenate(parts) for parts in zip(*trees, strict=True)
    )
    offset, own = np.repeat(roots[:-1], np.diff(roots)), np.arange(roots[-1])
    rounded = threshold.astype(
        np.float32
    )  # downwards, so that single-precision inputs split the same
    rounded = np.where(rounded > threshold, np.nextafter(rounded, np.float32(-np.inf)), rounded)
    return {
        "roots": roots[:-1].astype(np.int32),
        "feature": np.where(leaf, 0, feature).astype(np.int16),
        "threshold": rounded,
        "children": np.column_stack(
            [np.where(leaf, own, side + offset) for side in (left, right)]
        ).astype(np.int32),
        "depth": np.array(depth),
    }


def bin_edges(x: Array) -> Array:
    """Column × edge. Binning once, here, is far quicker than scikit-learn's weighted binning in each fit."""
    return np.asarray(
        np.quantile(x[:: len(x) // 5000 + 1], np.arange(1, BINS) / BINS, axis=0).T, np.float32
    )


def binned(x: Array, edges: Array) -> Array:
    return np.array(
        [np.searchsorted(own, column) for own, column in zip(edges, x.T, strict=False)], float
    ).T


def boosted(models: Sequence[Any], edges: Array) -> Learned:
    """The mean of several `HistGradientBoostingRegressor` fitted to `binned` inputs.

    They have no public view of their trees.
    """
    nodes = [predictor.nodes for model in models for [predictor] in model._predictors]
    parts = [
        (
            n["feature_idx"],
            edges[n["feature_idx"], n["num_threshold"].astype(int)],
            n["left"],
            n["right"],
            n["is_leaf"],
        )
        for n in nodes
    ]
    return {
        **_joined(parts, max(int(n["depth"].max()) for n in nodes)),
        "value": (np.concatenate([n["value"] for n in nodes]) / len(models)).astype(np.float32),
        "base": np.array(np.mean([model._baseline_prediction for model in models])),
    }


def forest(model: Any) -> Learned:
    grown = [estimator.tree_ for estimator in model.estimators_]
    parts = [
        (t.feature, t.threshold, t.children_left, t.children_right, t.children_left < 0)
        for t in grown
    ]
    return _joined(parts, max(tree.max_depth for tree in grown))


def leaves(trees: Learned, x: Array) -> Array:
    """The node that each row reaches in each tree."""
    flat, starts = x.ravel(), np.arange(len(x)) * x.shape[1]
    feature, children = trees["feature"].astype(np.intp), trees["children"].astype(np.intp)
    threshold, roots = trees["threshold"], trees["roots"]
    # Tree by tree, which keeps each one's nodes in the processor's cache.
    right = x.T[feature[roots]] > threshold[roots, None]
    node = np.where(right, children[roots, 1:], children[roots, :1])
    for _ in range(int(trees["depth"]) - 1):
        place = feature.take(node, mode="clip")
        place += starts
        right = flat.take(place, mode="clip") > threshold.take(node, mode="clip")
        node += node
        node += right
        node = children.take(node, mode="clip")
    return np.asarray(node.T)


def boosted_response(trees: Learned, x: Array) -> Array:
    return np.asarray(
        trees["value"].take(leaves(trees, x).T).sum(axis=0, dtype=float) + trees["base"]
    )
