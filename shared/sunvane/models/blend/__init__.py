"""`blend`: boosted trees, networks and a quantile forest in two stages, growing out of `physical`."""

from sunvane.models.blend.model import Blend

__all__ = ["Blend"]
