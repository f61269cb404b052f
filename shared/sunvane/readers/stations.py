"""Names that have moved to `points` and `open_meteo`."""

from sunvane.readers.open_meteo import open_meteo_stations
from sunvane.readers.points import Column, Station, fields_of

__all__ = ["Column", "Station", "fields_of", "open_meteo_stations"]
