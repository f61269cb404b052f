"""`blend`: boosted trees, networks and a quantile forest in two stages, with `physical` as warm-up."""

from sunvane.models.blend.model import Blend

__all__ = ["Blend"]
