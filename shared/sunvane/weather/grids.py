"""Interpolation from a grid of any projection to places."""

from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import numpy as np

from sunvane.core.arrays import Array, Floats, Ints, floats

Interpolation = Literal["bilinear", "nearest", "area"]

EARTH_RADIUS_KM = 6371.0
_EDGE_TOLERANCE = 1e-3  # of a cell; coordinates are often stored in single precision
# A place counts as covered within the nodes' own spacing, but within these bounds: 13 and 320 km.
_SCATTERED_REACH = 0.002, 0.05  # earth radii
_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


def _vectors(latitude: Floats, longitude: Floats) -> Floats:
    phi, lam = np.radians(latitude), np.radians(longitude)
    return np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)


def distance_km(a: tuple[float, float], b: tuple[float, float]) -> float:
    chord = np.linalg.norm(np.subtract(*_vectors(*floats([*a, *b]).reshape(2, 2).T)))
    return float(2 * EARTH_RADIUS_KM * np.arcsin(min(chord / 2, 1)))


@dataclass(frozen=True)
class Stencil:
    """For each place, the grid nodes around it and their weights, which are 0 if it is off the grid."""

    nodes: Ints
    weights: Floats
    rotation: Floats  # radians from east to the grid's x axis

    def take(self, at_nodes: Array, angle: bool = False) -> Floats:
        """Interpolate values whose last axes are shaped like `nodes`. Missing values are left out."""
        if angle:
            east, north = (self.take(part(np.radians(at_nodes))) for part in (np.sin, np.cos))
            return np.asarray(np.degrees(np.arctan2(east, north)) % 360)
        weights = self.weights * np.isfinite(at_nodes)
        total = weights.sum(axis=-1)
        weighted = (weights * np.nan_to_num(at_nodes)).sum(axis=-1)
        return np.asarray(weighted / np.where(total > 1e-9, total, np.nan))


def _positions(axis: Floats, wanted: Floats) -> Floats:
    """Fractional positions on a rising or falling axis; NaN beyond its ends."""
    order, margin = (
        np.argsort(axis),
        _EDGE_TOLERANCE * (np.ptp(axis) / max(len(axis) - 1, 1) or 100),
    )
    inside = (wanted >= axis.min() - margin) & (wanted <= axis.max() + margin)
    return np.where(inside, np.interp(wanted, axis[order], order), np.nan)


def _on_axes(
    latitudes: Floats, longitudes: Floats, lat: Floats, lon: Floats
) -> tuple[Floats, Floats]:
    axis = np.unwrap(longitudes, period=360)
    if len(axis) > 2 and abs(abs(axis[-1] + axis[1] - 2 * axis[0]) - 360) < 0.01:
        axis = np.append(axis, axis[0] + 360 * np.sign(axis[1] - axis[0]))  # close a global grid
    west = axis.min() - 5e-5
    return _positions(latitudes, lat), _positions(axis, (lon - west) % 360 + west)


def _on_mesh(
    mesh: Floats, nearest: Ints, lat: Floats, lon: Floats
) -> tuple[Floats, Floats, Floats]:
    """Row, column and rotation, by inverting each cell's bilinear map in the place's tangent plane."""
    east = _vectors(0 * lat, lon + 90)
    plane = np.stack([east, np.cross(_vectors(lat, lon), east)], axis=-1)
    top = np.array(mesh.shape[:2]) - 1
    position = np.column_stack(np.unravel_index(nearest, mesh.shape[:2])).astype(float)

    def project(at: Floats) -> tuple[Floats, Floats]:
        """Where positions lie in the planes, and how that changes with row and column."""
        cell = np.clip(np.floor(at), 0, top - 1).astype(int)
        a, b, c, d = (np.einsum("pi,pij->pj", mesh[tuple((cell + k).T)], plane) for k in _CORNERS)
        s, t = (at - cell).T[:, :, None]
        down, across = (c - a) + t * (a - b - c + d), (b - a) + s * (a - b - c + d)
        return a + s * (c - a) + t * across, np.stack([down, across], axis=-1)

    for _ in range(6):  # Newton's method
        residual, jacobian = project(position)
        correction = (np.linalg.pinv(jacobian) @ residual[:, :, None])[:, :, 0]
        position = np.clip(position - correction, -2, top + 2)
    half = np.array([0, 0.5])
    across = project(position + half)[0] - project(position - half)[0]
    same_side = np.einsum("pi,pi->p", mesh.reshape(-1, 3)[nearest], _vectors(lat, lon)) > 0.9
    inside = same_side & ((position > -_EDGE_TOLERANCE) & (position < top + _EDGE_TOLERANCE)).all(
        axis=1
    )
    row, column = np.where(inside[:, None], np.clip(position, 0, top), np.nan).T
    return row, column, np.where(inside, np.arctan2(across[:, 1], across[:, 0]), np.nan)


def _bilinear(row: Floats, column: Floats, shape: tuple[int, ...]) -> tuple[Ints, Floats]:
    position = np.column_stack([row, column])
    inside, position = np.isfinite(row + column), np.nan_to_num(position)
    corners = np.floor(position).astype(int)[:, None] + _CORNERS
    weights = np.prod(1 - np.abs(corners - position[:, None]), axis=2) * inside[:, None]
    rows, columns = np.minimum(corners[..., 0], shape[0] - 1), corners[..., 1] % shape[1]
    return rows * shape[1] + columns, weights


def _on_rings(
    latitudes: Floats, longitudes: Floats, lat: Floats, lon: Floats
) -> tuple[Ints, Floats] | None:
    """Interpolate along and between the parallels of a reduced grid. None for any other grid."""
    starts = np.flatnonzero(np.diff(latitudes, prepend=np.inf))
    counts, rings = np.diff(starts, append=len(latitudes)), latitudes[starts]
    if len(rings) < 2 or counts.min() < 4 or len(set(rings)) < len(rings):
        return None
    nodes, weights = np.zeros((len(lat), 4), np.int64), np.zeros((len(lat), 4))
    for place, row in enumerate(_positions(rings, lat)):
        for side in (0, 1) if np.isfinite(row) else ():
            ring = min(int(row) + side, len(rings) - 1)
            ring_longitudes, here = (
                longitudes[starts[ring] :][: counts[ring]],
                slice(place, place + 1),
            )
            column = _on_axes(rings, ring_longitudes, lat[here], lon[here])[1]
            along, shares = _bilinear(np.zeros(1), column, (1, len(ring_longitudes)))
            pair = slice(2 * side, 2 * side + 2)
            nodes[place, pair] = starts[ring] + along[0, :2]
            weights[place, pair] = shares[0, :2] * (row % 1 if side else 1 - row % 1)
    return nodes, weights


def _on_scattered(tree: Any, places: Floats) -> tuple[Ints, Floats]:
    """Scattered nodes have no cells, so the nearest four are weighted by inverse squared distance."""
    count = min(4, tree.n)
    distance, nodes = tree.query(places, list(range(1, count + 1)))
    spacing = np.nan_to_num(tree.query(tree.data[nodes[:, 0]], [count])[0], posinf=0)
    return nodes, (distance[:, :1] <= np.clip(spacing, *_SCATTERED_REACH)) / (distance + 1e-9) ** 2


def _over_area(nodes: Ints, weights: Floats, near: list[list[int]]) -> tuple[Ints, Floats]:
    """Equal weights on the nodes near each place, where it is on the grid and has any."""
    wider = ((0, 0), (0, max(map(len, near))))
    nodes, weights = np.pad(nodes, wider, "edge"), np.pad(weights, wider)
    for place, within in enumerate(near):
        if within and weights[place].any():
            nodes[place, : len(within)] = within
            weights[place] = np.arange(weights.shape[1]) < len(within)
    return nodes, weights


def stencil(
    latitudes: Floats,
    longitudes: Floats,
    lat: Floats,
    lon: Floats,
    method: Interpolation,
    radius_km: float,
) -> Stencil:
    """For places at `lat` and `lon`. The nodes' coordinates are 2-D, or 1-D if they have no rows."""
    from scipy.spatial import cKDTree

    rotation, places = np.zeros(len(lat)), _vectors(lat, lon)

    @cache
    def tree() -> Any:
        mesh = _vectors(latitudes, longitudes).reshape(-1, 3)
        return cKDTree(mesh, balanced_tree=False, compact_nodes=False)

    shape, flat = latitudes.shape, latitudes.ndim != 2
    on_parallels = not flat and np.allclose(latitudes, latitudes[:, :1])
    if on_parallels and np.allclose(longitudes, longitudes[:1]):
        nodes, weights = _bilinear(*_on_axes(latitudes[:, 0], longitudes[0], lat, lon), shape)
    elif not flat and min(shape) > 1:
        mesh = tree().data.reshape(*shape, 3)
        row, column, rotation = _on_mesh(mesh, tree().query(places)[1], lat, lon)
        nodes, weights = _bilinear(row, column, shape)
    else:
        on_rings = _on_rings(latitudes.ravel(), longitudes.ravel(), lat, lon)
        nodes, weights = on_rings or _on_scattered(tree(), places)
    if method == "nearest":
        inside = weights.sum(axis=1, keepdims=True) > 0
        weights = np.eye(weights.shape[1])[weights.argmax(axis=1)] * inside
    elif method == "area":
        near = tree().query_ball_point(places, radius_km / EARTH_RADIUS_KM)
        nodes, weights = _over_area(nodes, weights, near)
    return Stencil(nodes, weights, rotation)
