"""Forecasting models, and what it takes to write one. docs/models.md has the guide."""

from sunvane.models.base import (
    ForecastContext,
    IncompatibleFitError,
    InsufficientHistoryError,
    Model,
    Prediction,
    RunModel,
    TrainingContext,
)
from sunvane.models.conformance import check_model
from sunvane.models.registry import DEFAULT_OFFICIAL as DEFAULT_OFFICIAL
from sunvane.models.registry import MODELS as MODELS
from sunvane.models.registry import REFERENCES as REFERENCES
from sunvane.models.registry import names_for as names_for
from sunvane.models.specs import as_model, model_from_spec, model_spec

__all__ = [
    "ForecastContext",
    "IncompatibleFitError",
    "InsufficientHistoryError",
    "Model",
    "Prediction",
    "RunModel",
    "TrainingContext",
    "as_model",
    "check_model",
    "model_from_spec",
    "model_spec",
]
