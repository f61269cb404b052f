"""The fleet's network: its fit to the sites that have history, and its quantiles."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from sunvane.core.arrays import Array, Floats, Ints
from sunvane.core.site import SiteKind
from sunvane.models._solvers import network
from sunvane.models._solvers.linear_quantiles import LEVELS
from sunvane.models.base import Learned
from sunvane.models.fleet import inputs
from sunvane.models.fleet.adaptation import NetworkInputs
from sunvane.models.fleet.donors import USUAL, Donor, examples
from sunvane.models.fleet.timeline import WeatherTimeline

_HIDDEN, _NETWORKS = (48, 32), 2
_MIN_STEPS, _MAX_STEPS, _ROWS_PER_STEP = 100, 1200, 8
_WEIGHT_DECAY, _INPUT_NOISE, _OUTPUT_SCALE, _MAX_Z_SCORE = 0.5, 0.15, 0.3, 4
_MIN_COVERAGE = 0.5  # of the sites, for a weather variable to be an input
_BLANKED_SHARE = 0.1  # of the rows lose those variables, as a site with another source would
_MIN_SITES_FOR_PROPERTIES = 8  # with fewer, a property would only tell the sites apart
_PRIOR_SITES = 2  # the usual standard deviations count as so many sites
_PRIOR_WIDENING = 1.3  # chosen on the tuning trials
# Mature farms hardly differ in level, but a new one may run only some of its turbines. Chosen on
# simulated farms; on the tuning trials it costs under 1%.
_NEW_FARM_LEVEL_DEVIATION = 0.4


def fit(kind: SiteKind, donors: Iterable[Donor]) -> Learned | None:
    """None if no donor has readings beside weather. Only one donor's history is held at a time."""
    parts, sites = [], []
    for donor in donors:
        if part := examples(donor):
            parts.append(part)
            sites.append(donor.site)
    if not parts:
        return None
    counts = Counter(name for part in parts for name in part.optional)
    names = sorted(name for name, count in counts.items() if count >= _MIN_COVERAGE * len(parts))
    x = np.vstack([inputs.joined(part.required, part.optional, names) for part in parts])
    y = np.concatenate([part.y for part in parts], dtype=np.float32)
    upper_bound = np.concatenate([part.upper_bound for part in parts], dtype=np.float32)

    present, first_optional = np.ma.masked_invalid(x.astype(float)), parts[0].required.shape[1]
    spread = present.std(axis=0).filled(0)
    spread[spread < 1e-6] = np.inf
    if len(parts) < _MIN_SITES_FOR_PROPERTIES:
        spread[first_optional - len(inputs.properties(sites[0])) : first_optional] = np.inf
    learned: Learned = {
        "kind": np.array(kind),
        "sites": np.array([site.id for site in sites]),
        "days": np.array([part.days for part in parts]),
        "prior": _prior(kind, np.array([part.parameters for part in parts])),
        "variables": np.array(names, dtype=str),
        "centre": present.mean(axis=0).filled(0).astype(np.float32),
        "spread": spread.astype(np.float32),
        "range": np.array([present.min(axis=0).filled(0), present.max(axis=0).filled(0)], "f4"),
        "sizes": np.array([x.shape[1] + 1, *_HIDDEN, len(LEVELS)]),
        "errors": np.quantile(y - x[:, 0], LEVELS).astype(np.float32),
    }
    x[np.random.default_rng(0).random(len(x)) < _BLANKED_SHARE, first_optional:] = np.nan
    return learned | {"networks": _fit_networks(learned, x, y, upper_bound)}


def _fit_networks(learned: Learned, x: Array, y: Array, upper_bound: Array) -> Array:
    z, levels = _standardised(learned, x), LEVELS.astype(np.float32)
    weight = 1 / upper_bound / np.mean(1 / upper_bound)  # so that the loss is in power

    def gradient(output: Array, rows: Ints) -> Array:
        shares = x[rows, :1] + learned["errors"] + _OUTPUT_SCALE * output
        pinball = network.pinball_gradient(shares, y[rows], levels, upper_bound[rows])
        return np.asarray(pinball * weight[rows, None])

    sizes, steps = learned["sizes"].tolist(), min(_MAX_STEPS, _MIN_STEPS + len(x) // _ROWS_PER_STEP)
    networks = [
        network.fit_adam(sizes, z, gradient, steps, seed, _WEIGHT_DECAY, _INPUT_NOISE)
        for seed in range(_NETWORKS)
    ]
    return np.array(networks)


def _prior(kind: SiteKind, fitted: Floats) -> Floats:
    """The mean and the standard deviation of a new site's parameters (empirical Bayes)."""
    mean = fitted.mean(axis=0)
    squares = ((fitted - mean) ** 2).sum(axis=0) + _PRIOR_SITES * USUAL[kind][1] ** 2
    deviation = _PRIOR_WIDENING * np.sqrt(squares / (len(fitted) - 1 + _PRIOR_SITES))
    if kind == "wind":
        deviation[0] = _NEW_FARM_LEVEL_DEVIATION
    return np.array([mean, deviation])


def _standardised(fleet: Learned, x: Array) -> Array:
    """Kept within what the fleet has seen. A missing value becomes the mean, and a column says so."""
    z = (np.clip(x, *fleet["range"]) - fleet["centre"]) / fleet["spread"]
    z, missing = np.clip(z, -_MAX_Z_SCORE, _MAX_Z_SCORE), np.isnan(z)
    return np.column_stack([np.where(missing, 0, z), missing.any(axis=1)]).astype(np.float32)


def quantiles(
    fleet: Learned,
    timeline: WeatherTimeline,
    plant: NetworkInputs,
    power: Floats,
    rows: Ints,
    age: Ints,
) -> Floats:
    """At `LEVELS`, in shares of capacity and before the plant's limit."""
    names, x = fleet["variables"].tolist(), inputs.required(timeline, plant, power, rows, age)
    z = _standardised(fleet, inputs.joined(x, inputs.optional(timeline, names, rows), names))
    architecture = network.Network(fleet["sizes"].tolist())
    output = np.mean([architecture.predict(weights, z) for weights in fleet["networks"]], axis=0)
    shares = np.sort(x[:, :1] + fleet["errors"] + _OUTPUT_SCALE * output)
    return np.asarray(np.maximum(shares, 0) * plant.scale[rows, None])
