"""Makes the outlines of the dashboard's map from Natural Earth's 1:50m countries.

    npm pack world-atlas@2.0.2 && tar xzf world-atlas-2.0.2.tgz
    python deploy/map_outlines.py package/countries-50m.json \\
        > services/sunvane_services/gateway/static/map/outlines.json

The result holds two SVG paths, `land` and `borders`, in Mercator's projection. A degree of
longitude is `per_degree` units, and y grows to the south.
"""

import json
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sunvane.core.arrays import Floats

PER_DEGREE = 50
MAX_LATITUDE = 85
TOLERANCE = 0.03  # degrees, or about 3 km


def simplified(line: Floats) -> Floats:
    """By the method of Douglas and Peucker."""
    if len(line) < 3:
        return line
    chord, offsets = line[-1] - line[0], line - line[0]
    along = np.clip(offsets @ chord / (chord @ chord or 1), 0, 1)
    distances = np.hypot(*(offsets - along[:, None] * chord).T)
    if distances[far := int(distances.argmax())] < TOLERANCE:
        return line[[0, -1]]
    return np.vstack([simplified(line[: far + 1])[:-1], simplified(line[far:])])


def unwrapped(line: Floats) -> Floats:
    """Without jumps at the 180th meridian."""
    return np.column_stack([np.unwrap(line[:, 0], period=360), line[:, 1]])


def path(line: Floats, closed: bool) -> str:
    north = np.degrees(np.arcsinh(np.tan(np.radians(line[:, 1].clip(-MAX_LATITUDE, MAX_LATITUDE)))))
    points = np.round(PER_DEGREE * np.column_stack([line[:, 0], -north])).astype(int)
    steps = [f"{x} {y}" for x, y in np.diff(points, axis=0) if x or y]
    if len(steps) < (3 if closed else 1):
        return ""
    return f"M{points[0, 0]} {points[0, 1]}l{' '.join(steps)}{'z' * closed}".replace(" -", "-")


def rings(shapes: dict[str, Any]) -> Iterator[list[int]]:
    for shape in shapes["geometries"]:
        for polygon in shape["arcs"] if shape["type"] == "MultiPolygon" else [shape["arcs"]]:
            yield from polygon


def main(source: str) -> None:
    topology = json.loads(Path(source).read_text("utf-8"))
    scale, origin = topology["transform"]["scale"], topology["transform"]["translate"]
    arcs = [simplified(unwrapped(np.cumsum(arc, 0) * scale + origin)) for arc in topology["arcs"]]
    land = []
    for ring in rings(topology["objects"]["land"]):
        line = unwrapped(np.vstack([arcs[n] if n >= 0 else arcs[~n][::-1] for n in ring]))
        if abs(line[-1, 0] - line[0, 0]) > 180:  # it goes round the South Pole
            line = np.vstack([line, [line[-1, 0], -90], [line[0, 0], -90]])
        land.append(path(line, closed=True))
    uses = Counter(max(n, ~n) for ring in rings(topology["objects"]["countries"]) for n in ring)
    borders = [path(arcs[n], closed=False) for n, count in uses.items() if count > 1]
    print(
        json.dumps({"per_degree": PER_DEGREE, "land": "".join(land), "borders": "".join(borders)})
    )


if __name__ == "__main__":
    main(sys.argv[1])
