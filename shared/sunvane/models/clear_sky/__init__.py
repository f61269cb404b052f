"""Solar models that work relative to a clear day."""

from sunvane.models.clear_sky.persistence import ClearSkyPersistence
from sunvane.models.clear_sky.regression import ClearSkyRegression

__all__ = ["ClearSkyPersistence", "ClearSkyRegression"]
