"""`qr` and `anen` beside plain versions of themselves, on real wind farms."""

import warnings
from collections.abc import Iterator

import numpy as np
from statsmodels.api import QuantReg

from speed.public import known, loaded
from speed.timing import Row, in_turns, seconds
from sunvane import scores
from sunvane.core.times import DAY, parse_time
from sunvane.models import MODELS, features
from sunvane.models._solvers import splines
from sunvane.models._solvers.linear_quantiles import fit_quantiles
from sunvane.models.base import TrainingContext


def _training(name: str, day: str) -> TrainingContext:
    config, now = loaded(name)[0], parse_time(day, "UTC")
    site = config.site[0]
    return TrainingContext(site, tuple(config.nwp), now, known(name, site, now), site.capacity)


def quantile_regression() -> Iterator[Row]:
    table = features.samples(_training("gefcom2014-wind", "2013-01-01"), 1)
    x, y, levels = table.x[table.usable], table.power[table.usable], np.arange(1, 20) / 20
    design = np.column_stack(
        [np.ones(len(y)), *(splines.basis(c, splines.knots_for(c, 10)) for c in x.T)]
    )
    found = []
    with warnings.catch_warnings(action="ignore"):
        theirs = seconds(lambda: found.extend(QuantReg(y, design).fit(q).params for q in levels))
    [ours] = in_turns(lambda: fit_quantiles(design, y, levels), rounds=5)
    own, best = (
        scores.pinball(measured=y, quantiles=design @ b, levels=levels)
        for b in (fit_quantiles(design, y, levels), np.transpose(found))
    )
    result = f"{theirs / ours:.0f}× faster, loss {own / best - 1:+.3%}"
    yield Row(
        "A `qr` fit, 19 levels",
        "statsmodels' `QuantReg`",
        result,
        "10×, 0.5%",
        theirs >= 10 * ours and own <= 1.005 * best,
    )


def equation_1(past, power, current, weights, spread, angles, members):
    """Alessandrini et al.'s distance, for all leads at once. `past` is variable × lead × run."""
    gap = np.abs(past - current[:, :, None])
    gap[angles] = np.minimum(gap[angles], 360 - gap[angles])
    squares = np.pad(np.nan_to_num(gap**2), ((0, 0), (1, 1), (0, 0)))
    window = np.sqrt(squares[:, :-2] + squares[:, 1:-1] + squares[:, 2:])
    distance = (weights[:, None, None] / spread[:, :, None] * window).sum(axis=0)
    distance[np.isnan(power)] = np.inf
    return np.take_along_axis(power, np.argsort(distance, axis=1)[:, :members], axis=1)


def analogs() -> Iterator[Row]:
    training = _training("gefcom2012-wind", "2011-07-01")
    site, model = training.site, MODELS["anen"]()
    learned = model.fit(training)
    run = known("gefcom2012-wind", site, training.now + DAY).runs[-1]
    used, rows = learned["weights"] > 0, np.arange(len(run.valid))
    past, power, spread = (
        learned["past"][:, 1:].astype(float),
        learned["power"][1:],
        learned["spread"][:, 1:],
    )

    def direct() -> np.ndarray:
        current = features.inputs(learned, site, run)[0][:, used].T
        return equation_1(
            past, power, current, learned["weights"][used], spread, learned["angles"], model.members
        )

    ours, theirs = in_turns(lambda: model.analogs(learned, site, run, rows), direct, rounds=51)
    same = np.array_equal(np.sort(direct()), np.sort(model.analogs(learned, site, run, rows)[0]))
    result = f"{theirs / ours:.1f}× faster, {'the same' if same else 'other'} members"
    yield Row(
        "An `anen` forecast, two years of runs",
        "Equation 1 in NumPy",
        result,
        "2×",
        same and theirs >= 2 * ours,
    )
