"""The weights under which an average of quantiles would have had the least pinball loss."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from sunvane.core.arrays import Floats, Mask

SCORED_LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_MEDIAN = 2  # its column
_SMOOTHING = 0.002  # of capacity: rounds the pinball loss's corner, so that it has a gradient
# How firmly the weights and the spread are held to their priors, in scored forecasts. On the data that
# `calibration` names, these hardly matter; a firmer hold on the spread left simulated pools too wide.
_PRIOR_FORECASTS = 4
_STRETCH_DEVIATION = 0.3  # of its logarithm


class Cases(NamedTuple):
    """Past steps in one band of leads. Power is in shares of capacity."""

    quantiles: Floats  # case × input × level; 0 where an input had none
    trust: Floats  # case × input: a factor on its weight; 0 where it had none
    measured: Floats
    evidence: Floats  # how much each case counts; the cases of one recent forecast add up to 1

    def take(self, rows: Mask) -> "Cases":
        return Cases(*(column[rows] for column in self))

    def without(self, column: int) -> "Cases":
        """As if that input had been silent, and less the cases that only it covered."""
        trust = self.trust * (np.arange(self.trust.shape[1]) != column)
        return self._replace(trust=trust).take(trust.any(axis=1))


class Pooling(NamedTuple):
    weights: Floats
    stretch: float  # a factor on the distance of the averaged quantiles from their median


def shares(weights: Floats, trust: Floats) -> Floats:
    """Step × input. The inputs that have a step share all of its weight."""
    present = weights * trust
    return np.asarray(present / present.sum(axis=1, keepdims=True))


def _stretched(quantiles: Floats, stretch: float) -> Floats:
    median = quantiles[:, _MEDIAN, None]
    return median + stretch * (quantiles - median)


def total_loss(cases: Cases, pooling: Pooling) -> float:
    """The pinball loss of the pool, summed by evidence."""
    averaged = np.einsum("ci,cil->cl", shares(pooling.weights, cases.trust), cases.quantiles)
    error = cases.measured[:, None] - np.maximum(_stretched(averaged, pooling.stretch), 0)
    return float(cases.evidence @ (error * (SCORED_LEVELS - (error < 0))).mean(axis=1))


def objective(parameters: Floats, cases: Cases, prior: Floats) -> tuple[float, Floats]:
    """The negative log posterior and its gradient, for the weights' logits and the log stretch.

    The likelihood is the asymmetric Laplace one that the pinball loss implies, with its scale
    profiled out. The weights have a Dirichlet prior, so none ever reaches 0 and each can recover.
    """
    log_weights, log_stretch = log_softmax(parameters[:-1]), parameters[-1]
    weights, stretch, count = np.exp(log_weights), np.exp(log_stretch), cases.evidence.sum()
    share = shares(weights, cases.trust)
    averaged = np.einsum("ci,cil->cl", share, cases.quantiles)
    pooled = _stretched(averaged, stretch)
    error = cases.measured[:, None] - pooled
    size = np.sqrt(error**2 + _SMOOTHING**2)
    loss = (cases.evidence @ ((SCORED_LEVELS - 0.5) * error + size / 2)).sum()

    by_pooled = (0.5 - SCORED_LEVELS - error / size / 2) * (cases.evidence * count / loss)[:, None]
    by_averaged = stretch * by_pooled
    by_averaged[:, _MEDIAN] += (1 - stretch) * by_pooled.sum(axis=1)
    by_share = share * np.einsum("cl,cil->ci", by_averaged, cases.quantiles)
    by_logit = by_share.sum(axis=0) - by_share.sum(axis=1) @ share
    by_stretch = (by_pooled * (pooled - pooled[:, _MEDIAN, None])).sum()

    penalty = (log_stretch / _STRETCH_DEVIATION) ** 2 / 2 - _PRIOR_FORECASTS * prior @ log_weights
    gradient = np.append(
        by_logit + _PRIOR_FORECASTS * (weights - prior),
        by_stretch + log_stretch / _STRETCH_DEVIATION**2,
    )
    return float(count * np.log(loss) + penalty), gradient


def fit_pooling(cases: Cases, prior: Floats) -> Pooling:
    """`prior` is proportional to the weights that hold while there are no cases."""
    prior = prior / prior.sum()
    if not len(cases.measured):
        return Pooling(prior, 1)
    start, bounds = np.append(np.log(prior), 0), [*[(-15, 5)] * len(prior), (-1, 1)]
    best = minimize(
        objective, start, (cases, prior), "L-BFGS-B", jac=True, bounds=bounds, tol=1e-5
    ).x
    return Pooling(np.exp(log_softmax(best[:-1])), float(np.exp(best[-1])))
