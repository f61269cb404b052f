"""The built-in models, and those that installed packages offer through an entry point.

To add a built-in model, write its file and list its class in `MODELS`.
"""

import logging
import re
from importlib.metadata import entry_points

from sunvane.core.errors import InputError, require_known, shown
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
OFFICIAL = "official"
LABELS = (OFFICIAL, "mixed", "day-ahead", "day-ahead-override")  # used in place of a model's name
TAKEN_NAMES = (*MODELS, *LABELS, "combined")
ENTRY_POINT_GROUP = "sunvane.models"
MAX_NAME_LENGTH = 40

# A name becomes part of Kafka groups and topics, state rows and comma-separated options.
_SAFE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]*")

logger = logging.getLogger(__name__)


def names_for(kind: SiteKind) -> list[str]:
    """The built-in models for that kind of site."""
    return [name for name, model in MODELS.items() if kind in model.kinds]


def check_name(name: str) -> str:
    """The name, if a model of the user's own may have it."""
    if not _SAFE_NAME.fullmatch(name) or len(name) > MAX_NAME_LENGTH:
        raise InputError(
            f"{shown(name)} cannot name a model: use 1 to {MAX_NAME_LENGTH} of A-Z, a-z, 0-9, - and _, "
            "and start with a letter or digit"
        )
    if name in TAKEN_NAMES:
        raise InputError(f"the name {shown(name)} is taken by Sunvane; choose another")
    return name


def plugin_names() -> list[str]:
    """Of the installed plug-ins. None is imported."""
    return sorted(entry_points(group=ENTRY_POINT_GROUP).names - {*TAKEN_NAMES})


def model_class(name: str) -> type[Model]:
    """A built-in model or a plug-in. Only the plug-in of that name is imported."""
    if name in MODELS:
        return MODELS[name]
    require_known("model", name, dict.fromkeys([*plugin_names(), *MODELS]))
    entry, *others = entry_points(group=ENTRY_POINT_GROUP, name=check_name(name))
    plugin = f"the plug-in {shown(name)} ({entry.value})"
    if others:
        raise InputError(f"{plugin} has the same name as {others[0].value}; uninstall one")
    try:
        cls = entry.load()
    except (Exception, SystemExit) as error:
        raise InputError(f"{plugin} cannot be loaded: {error!r}") from error
    if not (isinstance(cls, type) and issubclass(cls, Model)):
        raise InputError(f"{plugin} is not a subclass of sunvane.models.Model")
    if getattr(cls, "name", None) != name:
        raise InputError(f"{plugin} must set name = {shown(name)}, like its entry point")
    return cls


def working_plugins() -> dict[str, type[Model]]:
    """Every installed plug-in that loads. A broken one is logged and left out."""
    classes = {}
    for name in plugin_names():
        try:
            classes[name] = model_class(name)
        except InputError as error:
            logger.warning("%s", error)
    return classes
