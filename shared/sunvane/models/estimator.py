"""Any scikit-learn-style regressor as a model."""

import warnings
import weakref
from contextlib import suppress
from typing import Any, Self

import numpy as np
from pydantic import ConfigDict, model_validator

from sunvane.core.arrays import Floats, Ints
from sunvane.core.errors import InputError
from sunvane.core.times import HOUR
from sunvane.models import (
    error_spread,
    estimator_features,
    estimator_spec,
    estimator_storage,
    features,
)
from sunvane.models.base import (
    ForecastContext,
    IncompatibleFitError,
    Learned,
    Prediction,
    RunModel,
    TrainingContext,
    part,
)
from sunvane.models.history import WeatherRun
from sunvane.models.registry import check_name

MAX_ROWS = 20_000
MAX_STORED_BYTES = 256 << 20
_MIN_ROWS = 48
_FOLDS = 4
_SAMPLE_ROWS = 200
_SAME_ANSWER = 1e-4  # of the site's limit; leaves room for single precision

# Opening an estimator is slow, so it is kept for as long as the array that it came from.
_opened: dict[int, Any] = {}


class EstimatorModel(RunModel):
    """A regressor from standardised features to power as a share of the site's limit.

    Its answer is the mean. Quantiles come from its errors on weeks that it was not fitted to.
    """

    model_config = ConfigDict(ser_json_inf_nan="constants")

    name: str  # type: ignore[misc]  # the user's, so one class serves many models
    estimator: str
    parameters: dict[str, Any] = {}
    trusted: tuple[str, ...] = ()

    @property
    def spec(self) -> estimator_spec.Spec:
        return {"estimator": self.estimator, "parameters": self.parameters}

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_name(self.name)
        imports = list(estimator_spec.imports_of(self.spec))
        cls = estimator_spec.imported(self.estimator)
        if not all(hasattr(cls, method) for method in ("fit", "predict")):
            raise InputError(f"{self.estimator} is not a regressor: it lacks fit or predict")
        from sklearn.base import BaseEstimator, ClassifierMixin  # slow to import

        if isinstance(estimator_spec.build(self.spec), ClassifierMixin):
            raise InputError(f"{self.estimator} is a classifier, not a regressor")
        for path, parameters in imports:
            if parameters:
                built = estimator_spec.build({"estimator": path, "parameters": parameters})
                if isinstance(built, BaseEstimator):
                    _check_values(built)
        return self

    def fit(self, training: TrainingContext) -> Learned:
        table = features.samples(training, at_least=_MIN_ROWS)
        summary = table.summary()
        weather = dict(
            zip(table.names, features.imputed(summary, table.x.copy())[0].T, strict=True)
        )
        columns = estimator_features.build(training.site, table.issue, table.valid, weather)
        rows = features.subsample(np.flatnonzero(table.usable), MAX_ROWS)
        raw = np.column_stack([column[rows] for column in columns.values()])
        centre, deviation = raw.mean(axis=0), raw.std(axis=0)
        deviation[np.isclose(deviation, 0)] = 1
        x, y = (raw - centre) / deviation, table.power[rows] / training.limit

        fold, out_of_sample = features.week_folds(table.valid[rows], _FOLDS), np.empty(len(y))
        for held_out in (fold == number for number in np.unique(fold)):
            regressor = self._fitted(x[~held_out], y[~held_out])
            out_of_sample[held_out] = _predicted(regressor, x[held_out])
        if not np.isfinite(out_of_sample).all():
            raise ValueError(f"{self.estimator} predicts values that are not finite")
        out_of_sample = np.clip(out_of_sample, 0, 1)
        return {
            **summary,
            **self._stored(self._fitted(x, y), x, y),
            **error_spread.fit(out_of_sample, table.lead[rows], y),
            "features": np.array(list(columns)),
            "centre": centre,
            "deviation": deviation,
            "out_of_sample_mae": np.abs(out_of_sample - y).mean(),
        }

    def predict_run(
        self, learned: Learned, context: ForecastContext, run: WeatherRun, rows: Ints
    ) -> Prediction:
        x, missing = features.inputs(learned, context.site, run)
        weather = dict(zip(learned["names"].tolist(), x.T, strict=True))
        issue = np.full(len(run.valid), run.issue_time)
        columns = estimator_features.build(context.site, issue, run.valid, weather)
        raw = np.column_stack([columns[name][rows] for name in learned["features"].tolist()])
        share = _predicted(self._open(learned), (raw - learned["centre"]) / learned["deviation"])
        limit = float(learned["limit"])
        lead = (run.valid[rows] - run.issue_time) / HOUR
        level = np.clip(np.nan_to_num(share), 0, 1)
        quantiles = error_spread.quantiles(learned, level, lead, context.levels)
        return Prediction(share * limit, quantiles * limit, features.partial_weather(missing[rows]))

    def check_fit(self, learned: Learned) -> None:
        for key in learned:  # a site with several weather sources has a fit to each
            prefix, _, name = key.rpartition("/")
            if name == "names":
                self._open(part(prefix, learned) if prefix else learned)

    def explain(self, learned: Learned) -> dict[str, str]:
        return {
            "estimator": self.estimator,
            **super().explain(learned),
            "features": ", ".join(learned["features"].tolist()),
            "out-of-sample MAE": f"{float(learned['out_of_sample_mae']):.1%} of the site's limit",
        }

    def _fitted(self, x: Floats, y: Floats) -> Any:
        regressor = estimator_spec.build(self.spec)
        regressor.fit(x.copy(), y.copy())  # some regressors write into their input
        return regressor

    def _stored(self, regressor: Any, x: Floats, y: Floats) -> Learned:
        """The regressor's bytes, and a sample of rows with its answers, by which `_open` tests it."""
        data = estimator_storage.dumps(regressor)
        if len(data) > MAX_STORED_BYTES:
            raise ValueError(
                f"the fitted estimator takes {len(data) >> 20} MiB, and the limit is "
                f"{MAX_STORED_BYTES >> 20}; choose parameters that make it smaller"
            )
        sample = features.subsample(np.arange(len(y)), _SAMPLE_ROWS)
        stored = {
            "estimator": np.frombuffer(data, np.uint8),
            "features_version": np.array(estimator_features.VERSION),
            "sample_x": x[sample],
            "sample_y": y[sample],
            "sample_answers": _predicted(regressor, x[sample]),
        }
        try:
            self._open(stored)
        except IncompatibleFitError as error:  # better to fail now than to be refitted for ever
            raise ValueError(f"the fitted estimator cannot be stored: {error}") from error
        return stored

    def _open(self, learned: Learned) -> Any:
        """The stored regressor, if it opens and still gives the answers that it gave when fitted."""
        if learned.get("features_version") != estimator_features.VERSION:
            raise IncompatibleFitError("it was fitted to other features")
        key = id(learned["estimator"])
        if key not in _opened:
            try:
                with warnings.catch_warnings(action="ignore"):  # of versions; the answers decide
                    data = learned["estimator"].tobytes()
                    regressor = estimator_storage.loads(data, self._trusted_types(data, learned))
                    answers = _predicted(regressor, learned["sample_x"])
            except Exception as error:
                raise IncompatibleFitError(f"{self.estimator} does not open: {error}") from error
            if not np.allclose(answers, learned["sample_answers"], rtol=0, atol=_SAME_ANSWER):
                raise IncompatibleFitError(f"{self.estimator} gives other answers once loaded")
            _opened[key] = regressor
            weakref.finalize(learned["estimator"], _opened.pop, key, None)
        if type(_opened[key]) is not estimator_spec.imported(self.estimator):
            raise IncompatibleFitError(f"it holds a {type(_opened[key]).__name__}")
        return _opened[key]

    def _trusted_types(self, data: bytes, learned: Learned) -> set[str]:
        """The types in the data, if the configuration calls for them all. The file has no say.

        It calls for those that it names, and those that a small trial fit of its estimator holds.
        """
        needed = estimator_storage.types_to_trust(data)
        named = [estimator_spec.imported(path) for path, _ in estimator_spec.imports_of(self.spec)]
        unknown = needed - {f"{getattr(n, '__module__', '')}.{n.__name__}" for n in named}
        unknown -= {path.replace(":", ".") for path in self.trusted}
        if unknown:
            with suppress(Exception):  # it may need more rows; `trusted` then settles it
                trial = self._fitted(learned["sample_x"], learned["sample_y"])
                unknown -= estimator_storage.types_to_trust(estimator_storage.dumps(trial))
        if unknown:
            raise InputError(
                f"it holds {', '.join(sorted(unknown))}, which the estimator does not call for; "
                f"if that is right, list them in model.{self.name}.trusted"
            )
        return needed


def _predicted(regressor: Any, x: Floats) -> Floats:
    return np.asarray(regressor.predict(x.copy()), dtype=float).reshape(len(x))


def _check_values(estimator: Any) -> None:
    """scikit-learn checks parameters only in `fit`, and does so before it looks at the data."""
    try:
        with warnings.catch_warnings(action="ignore"):
            estimator.fit(np.empty((0, 1)), np.empty(0))
    except Exception as error:
        if type(error).__name__ == "InvalidParameterError":  # it has no public import path
            raise InputError(str(error)) from error
