"""Model services: one consumer group for each model, so that models can be spread over processes freely."""

from sunvane_services.forecasting.service import ModelService, group_of

__all__ = ["ModelService", "group_of"]
