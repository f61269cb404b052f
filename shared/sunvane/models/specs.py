"""A model from a name or an estimator, and a model as JSON and back."""

import inspect
import re
from collections.abc import Iterable
from typing import Any

from pydantic import ValidationError

from sunvane.core.errors import InputError, describe_error, shown
from sunvane.models import estimator_spec, registry
from sunvane.models.base import Model
from sunvane.models.estimator import EstimatorModel


def as_model(model: object, name: str | None = None) -> Model:
    """The Sunvane model for a name, a `Model` or a scikit-learn-style regressor.

    Args:
        model: The name of a built-in model or an installed plug-in, which gets its default
            settings; a `Model`, which is returned as it is; or a regressor, whose class and
            parameters are taken, but not its fit.
        name: For a regressor, the name of its model. Default: that of its class, in lower case.

    Raises:
        InputError: If it is none of these, or a parameter is wrong or cannot be stored.

    Examples:
        >>> from sklearn.linear_model import Ridge
        >>> as_model(Ridge(alpha=2.0)).name
        'ridge'
        >>> as_model("peen").members
        20
    """
    if name is not None and isinstance(model, Model | str):
        raise InputError("only a regressor takes a name; a Model has its own")
    if isinstance(model, Model):
        return model
    if isinstance(model, str):
        return _validated(registry.model_class(model), {})
    if inspect.isclass(model):
        raise InputError(f"give an instance, such as {model.__name__}(), and not the class")
    if not all(hasattr(type(model), method) for method in ("fit", "predict")):
        raise InputError(
            f"{shown(model)} is no model: give a name, a Model, or a regressor with fit and predict"
        )
    name = _name_after(type(model)) if name is None else name
    return _validated(EstimatorModel, {"name": name, **estimator_spec.describe(model)})


def _name_after(cls: type) -> str:
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z0-9]+", cls.__name__)
    name = "-".join(words).lower()[: registry.MAX_NAME_LENGTH] or "estimator"
    return f"{name}-estimator" if name in registry.TAKEN_NAMES else name


def model_spec(model: Model) -> dict[str, Any]:
    """A model's name and settings as data that `json.dumps` takes. It holds no fit.

    Durations are in seconds. A `Model` that is neither built in nor a plug-in also has its `class`.

    Examples:
        >>> model_spec(as_model("peen"))
        {'model': 'peen', 'settings': {'members': 20}}
    """
    cls, name = type(model), model.name
    settings = model.model_dump(mode="json", exclude={"name"})
    installed = name in registry.MODELS or name in registry.plugin_names()
    if cls is EstimatorModel or (installed and registry.model_class(name) is cls):
        return {"model": name, "settings": settings}
    return {"model": name, "class": estimator_spec.path_of(cls), "settings": settings}


def model_from_spec(spec: dict[str, Any], trusted: Iterable[str] = ()) -> Model:
    """The model that `model_spec` described.

    A spec may come from anyone's file. So it may name built-in models, installed plug-ins and
    scikit-learn's own estimators, and anything else is refused before it is imported.

    Args:
        spec: What `model_spec` returned.
        trusted: Further classes and functions that it may name, each as `module:name` or
            `module.name`. Default: none.

    Raises:
        InputError: If the spec is malformed, or names something that is not installed or trusted.

    Examples:
        >>> model_from_spec({"model": "peen", "settings": {"members": 30}}).members
        30
    """
    match spec:
        case {"model": str(name), "settings": dict(settings)}:
            pass
        case _:
            raise InputError(f"not the description of a model: {shown(spec)}")
    if "class" in spec:
        _require_trust([str(spec["class"])], trusted)
        cls = estimator_spec.imported(str(spec["class"]))
        if not (inspect.isclass(cls) and issubclass(cls, Model)):
            raise InputError(f"{spec['class']} is not a subclass of sunvane.models.Model")
        return _validated(cls, settings)
    if "estimator" not in settings:
        return _validated(registry.model_class(name), settings)
    match settings:
        case {"estimator": str(path), **rest} if isinstance(rest.get("trusted", []), list):
            estimator = {"estimator": path, "parameters": rest.get("parameters", {})}
        case _:
            raise InputError(f"not the description of an estimator: {shown(settings)}")
    foreign = [
        path
        for path, parameters in estimator_spec.imports_of(estimator)
        # With `memory`, a pipeline loads pickles from that folder.
        if not _in_scikit_learn(path) or parameters.get("memory") is not None
    ]
    _require_trust([*foreign, *map(str, settings.get("trusted", []))], trusted)
    return _validated(EstimatorModel, settings | {"name": name})


def _in_scikit_learn(path: str) -> bool:
    from sklearn.utils import all_estimators  # slow to import

    return path in {estimator_spec.path_of(cls) for _, cls in all_estimators()}


def _require_trust(paths: list[str], trusted: Iterable[str]) -> None:
    trusted = [trusted] if isinstance(trusted, str) else trusted
    allowed = {path.replace(":", ".") for path in trusted}
    if refused := sorted({path for path in paths if path.replace(":", ".") not in allowed}):
        raise InputError(
            "loading this model would import and call code that is not trusted by default; "
            f"if you trust the file, pass trusted={refused!r}"
        )


def _validated(cls: type[Model], settings: dict[str, Any]) -> Model:
    try:
        return cls.model_validate(settings)
    except ValidationError as error:
        raise InputError(describe_error(error.errors()[0], {})) from None
