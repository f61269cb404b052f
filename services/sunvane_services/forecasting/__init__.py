"""Model services: one consumer group for each model, so that models can be spread over processes freely."""

from sunvane_services.forecasting.service import Forecaster

__all__ = ["Forecaster"]
