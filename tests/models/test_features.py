"""Predictors from weather runs."""

from sunvane.models import features
from support.fleet import SITES


def test_a_pressure_level_is_not_taken_for_a_height():
    assert features.main_driver(SITES["wind"], ["speed_10m", "speed_850"]) == "speed_10m"
