"""An estimator as plain data, `{"estimator": "module:Class", "parameters": {...}}`, and back.

A parameter that is itself an estimator has the same form. A function is `{"function": "module:name"}`.
"""

import importlib
import inspect
import re
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from sunvane.core.errors import InputError, require_known, shown

Spec = dict[str, Any]

MAX_DEPTH = 20  # of lists, tables and estimators within the parameters
_PATH = re.compile(r"\w+(\.\w+)*:\w+")
_SEED = 0


def _is_estimator(value: Any) -> bool:
    return (
        isinstance(value, dict)
        and isinstance(value.get("estimator"), str)
        and value.keys() <= {"estimator", "parameters"}
    )


def _is_function(value: Any) -> bool:
    return isinstance(value, dict) and value.keys() == {"function"}


def imports_of(value: Any, depth: int = 0) -> Iterator[tuple[str, Spec]]:
    """The path and parameters of each class or function that a spec names. Nothing is imported."""
    if depth > MAX_DEPTH:
        raise InputError(f"the parameters are nested more than {MAX_DEPTH} deep")
    if _is_function(value):
        yield str(value["function"]), {}
    elif _is_estimator(value):
        if not isinstance(parameters := value.get("parameters", {}), dict):
            raise InputError(f"the parameters of {shown(value['estimator'])} must be a table")
        yield value["estimator"], parameters
        yield from imports_of(list(parameters.values()), depth + 1)
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from imports_of(item, depth + 1)


def imported(path: str) -> Any:
    """The class or function at `module:name`."""
    if not _PATH.fullmatch(path):
        raise InputError(
            f"{shown(path)} is not of the form module:Class, such as 'sklearn.linear_model:Ridge'"
        )
    module_name, name = path.split(":")
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        raise InputError(
            f"cannot import {module_name}: {error}; install its package where Sunvane runs"
        ) from error
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot import {module_name}: {error!r}") from error
    if not hasattr(module, name):
        public = [known for known in dir(module) if not known.startswith("_")]
        require_known(f"name in {module_name}:", name, dict.fromkeys(public))
    return getattr(module, name)


def build(spec: Spec) -> Any:
    """A new, unfitted estimator. Where `random_state` is not given it is 0, so that a fit repeats."""
    path, cls = spec["estimator"], imported(spec["estimator"])
    if not inspect.isclass(cls):
        raise InputError(f"{path} is not a class")
    accepted = inspect.signature(cls).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    arguments: dict[str, Any] = {"random_state": _SEED} if "random_state" in accepted else {}
    for name, value in spec.get("parameters", {}).items():
        if not takes_any:
            require_known(f"parameter of {cls.__name__}:", name, dict(accepted))
        arguments[name] = _built(value)
        # TOML and JSON have no tuples, and scikit-learn insists on them in places.
        default = accepted[name].default if name in accepted else None
        if isinstance(value, list) and isinstance(default, tuple):
            arguments[name] = tuple(arguments[name])
    try:
        return cls(**arguments)
    except Exception as error:
        raise InputError(f"{cls.__name__} refuses its parameters: {error}") from error


def _built(value: Any) -> Any:
    if _is_estimator(value):
        return build(value)
    if _is_function(value):
        return imported(str(value["function"]))
    if isinstance(value, dict):
        return {key: _built(item) for key, item in value.items()}
    return [_built(item) for item in value] if isinstance(value, list | tuple) else value


def describe(estimator: Any) -> Spec:
    """The spec of an estimator: its class, and the parameters that are not at their defaults."""
    accepted = inspect.signature(type(estimator)).parameters
    if accepted and not hasattr(estimator, "get_params"):
        raise InputError(
            f"{type(estimator).__name__} has no get_params; derive it from sklearn.base.BaseEstimator"
        )
    given = estimator.get_params(deep=False) if accepted else {}
    return {
        "estimator": path_of(type(estimator)),
        "parameters": {
            name: _described(value, name)
            for name, value in given.items()
            if name not in accepted or repr(value) != repr(accepted[name].default)
        },
    }


def _described(value: Any, parameter: str) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple | range):
        return [_described(item, parameter) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: _described(item, parameter) for key, item in value.items()}
    if inspect.isclass(value) or inspect.isroutine(value) or isinstance(value, np.ufunc):
        return {"function": path_of(value)}
    if hasattr(value, "get_params"):
        return describe(value)
    raise InputError(
        f"the parameter {parameter} cannot be stored: {shown(value)} is no number, text, list, "
        "estimator or function"
    )


def path_of(named: Any) -> str:
    """`module:name` of a class or function, by the public module that offers it."""
    module = getattr(named, "__module__", None) or "numpy"  # ufuncs have none before NumPy 2.2
    name = named.__name__
    for candidate in (module.partition("._")[0], module):
        if getattr(sys.modules.get(candidate), name, None) is named:
            return f"{candidate}:{name}"
    raise InputError(f"{name} cannot be imported; define it at the top level of a module")
