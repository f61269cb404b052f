"""The forecasting models. To add one, write its file and list its class here."""

from sunvane.core.site import SiteKind
from sunvane.models.anen import AnalogEnsemble
from sunvane.models.ann_glm import AnnGlm
from sunvane.models.base import Model
from sunvane.models.blend import Blend
from sunvane.models.clear_sky import ClearSkyPersistence, ClearSkyRegression
from sunvane.models.local_qr import LocalQuantileRegression
from sunvane.models.nn import NeuralNetwork
from sunvane.models.physical import Physical
from sunvane.models.qr import QuantileRegression
from sunvane.models.quantile_copula import QuantileCopula
from sunvane.models.reference import (
    Climatology,
    MovingAverage,
    NewReference,
    Persistence,
    PersistenceEnsemble,
)

MODELS: dict[str, type[Model]] = {
    model.name: model
    for model in (
        Persistence,
        MovingAverage,
        Climatology,
        NewReference,
        ClearSkyPersistence,
        PersistenceEnsemble,
        AnnGlm,
        QuantileRegression,
        AnalogEnsemble,
        NeuralNetwork,
        LocalQuantileRegression,
        QuantileCopula,
        ClearSkyRegression,
        Physical,
        Blend,
    )
}
REFERENCES = ("persistence", "climatology", "new-reference", "peen")
DEFAULT_OFFICIAL = "blend"


def names_for(kind: SiteKind) -> list[str]:
    return [name for name, model in MODELS.items() if kind in model.kinds]


__all__ = ["DEFAULT_OFFICIAL", "MODELS", "REFERENCES", "Model", "names_for"]
