"""Model services: one consumer group for each model, so that models can be spread over processes freely."""

from sunvane_services.forecasting.service import CombinedService, ModelService, group_of

__all__ = ["CombinedService", "ModelService", "group_of"]
