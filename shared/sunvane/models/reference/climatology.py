"""The mean of all training readings: Madsen et al. (2005), equation 3."""

import numpy as np

from sunvane.models.base import (
    ForecastContext,
    InsufficientHistoryError,
    Learned,
    Model,
    Prediction,
    TrainingContext,
)


class Climatology(Model):
    name = "climatology"
    probabilistic = False

    def fit(self, training: TrainingContext) -> Learned:
        if not len(training.history.readings):
            raise InsufficientHistoryError
        return {"mean": np.array(training.history.readings.power.mean())}

    def predict(self, learned: Learned, context: ForecastContext) -> Prediction:
        return Prediction.point(np.full(len(context.valid), float(learned["mean"])))
