"""Reference models, which use no weather."""

from sunvane.models.reference.climatology import Climatology
from sunvane.models.reference.moving_average import MovingAverage
from sunvane.models.reference.new_reference import NewReference
from sunvane.models.reference.peen import PersistenceEnsemble
from sunvane.models.reference.persistence import Persistence

__all__ = ["Climatology", "MovingAverage", "NewReference", "Persistence", "PersistenceEnsemble"]
