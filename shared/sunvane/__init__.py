"""Wind and solar power forecasts. This is the Python API, which works on pandas frames.

Examples:
    >>> import sunvane
    >>> sunvane.Site(id="hill", kind="wind", capacity=4.2).unit
    'MW'
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sunvane.config import load_config
    from sunvane.core.errors import InputError
    from sunvane.core.site import Site
    from sunvane.frames.archive import read_archive
    from sunvane.frames.evaluation import Result, backtest, score
    from sunvane.frames.inputs import InputWarning, read
    from sunvane.frames.site_model import SiteModel, fit, load_model

__version__ = "0.2.0"
__all__ = [
    "InputError",
    "InputWarning",
    "Result",
    "Site",
    "SiteModel",
    "backtest",
    "fit",
    "load_config",
    "load_model",
    "read",
    "read_archive",
    "score",
]

# Each is imported at its first use, so that `import sunvane` and `sunvane --help` stay quick.
_MODULES = {
    "config": ["load_config"],
    "core.errors": ["InputError"],
    "core.site": ["Site"],
    "frames.archive": ["read_archive"],
    "frames.evaluation": ["Result", "backtest", "score"],
    "frames.inputs": ["InputWarning", "read"],
    "frames.site_model": ["SiteModel", "fit", "load_model"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"sunvane.{module}"), name)
    raise AttributeError(f"module 'sunvane' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
