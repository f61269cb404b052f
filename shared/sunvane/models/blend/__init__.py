"""`blend`: boosted trees, networks and a quantile forest in two stages, started from the fleet."""

from sunvane.models.blend import model
from sunvane.models.fleet.handover import FleetStart


class Blend(FleetStart, model.Blend):
    """The site's own fit, and for a young site the fleet model beside it."""


__all__ = ["Blend"]
