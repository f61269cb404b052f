"""The few numbers in which a plant differs from its fleet, and how readings update them."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from sunvane.core.arrays import Floats, Ints
from sunvane.core.times import HOUR
from sunvane.models.fleet.timeline import WeatherTimeline

FIT_ITERATIONS, UPDATE_ITERATIONS = 6, 3  # at a refit, and at a forecast
# Readings within this time share their error, and count as one. Chosen on the tuning trials.
_ERROR_MEMORY = 6 * HOUR
_OUTLIER = 2.5  # standard deviations, beyond which a reading loses weight (Huber)


class Response(NamedTuple):
    """Of some rows, in shares of capacity."""

    mean: Floats
    jacobian: Floats  # row × parameter
    noise: Floats  # the standard deviation of a reading


class NetworkInputs(NamedTuple):
    """Of all rows. The network predicts power as a share of capacity, divided by `scale`."""

    columns: list[Floats]
    scale: Floats
    first_guess: Floats  # of that, which recent readings are compared with; NaN at night


class PlantModel(Protocol):
    """One plant in one timeline of weather, as a function of its parameters."""

    timeline: WeatherTimeline

    def response(self, parameters: Floats, rows: Ints) -> Response: ...

    def inputs(self, parameters: Floats) -> NetworkInputs: ...


@dataclass(frozen=True)
class Belief:
    """A normal distribution of a plant's parameters."""

    mean: Floats
    precision: Floats

    @classmethod
    def independent(cls, mean: Floats, deviation: Floats) -> "Belief":
        return cls(mean, np.diag(deviation**-2))

    def updated(self, model: PlantModel, rows: Ints, power: Floats, iterations: int) -> "Belief":
        """The posterior after the readings of these rows, by Gauss–Newton."""
        mean, precision = self.mean, self.precision
        for _ in range(iterations if len(rows) else 0):
            expected, jacobian, noise = model.response(mean, rows)
            error = power - expected
            weight = model.timeline.site.step / _ERROR_MEMORY / noise**2
            weight /= np.maximum(np.abs(error) / noise / _OUTLIER, 1)
            precision = self.precision + (jacobian.T * weight) @ jacobian
            gradient = jacobian.T @ (weight * error) - self.precision @ (mean - self.mean)
            mean = mean + np.linalg.solve(precision, gradient)
        return Belief(mean, precision)

    def deviation(self, response: Response) -> Floats:
        """The standard deviation of each row's power that comes of not knowing the parameters."""
        jacobian = response.jacobian
        variance = (jacobian @ np.linalg.inv(self.precision) * jacobian).sum(axis=1)
        return np.asarray(np.sqrt(variance))
