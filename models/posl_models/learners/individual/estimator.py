"""Any scikit-learn regressor, refitted on one subject."""

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any, NamedTuple

from sklearn.base import BaseEstimator, clone, is_regressor

from posl_models.core.compiled import Floats
from posl_models.learners.individual.refitted import SEED, Refitted
from posl_models.learners.predictors.network import Standardiser


class Estimator(Refitted):
    """Any scikit-learn regressor.

    It sees standardised inputs, none unknown. Seeds that are left open are set, and it runs as one job.

    Parameters
    ----------
    estimator
        The import path of a regressor's class, or of a function that makes one.
    parameters
        The keyword arguments of that class or function.
    **common
        The options of `Refitted`.
    """

    def __init__(self, estimator: str, parameters: Mapping[str, Any] | None = None, **common: Any) -> None:
        super().__init__(**common)
        # The colon is also how an import is recognised, and refused, in a model file's settings.
        if not isinstance(estimator, str) or ":" not in estimator:
            raise ValueError(f'`estimator` must be an import path such as "sklearn.svm:SVR", not {estimator!r}')
        try:
            factory = resolve_name(estimator)
        except (ImportError, AttributeError) as error:
            raise ValueError(f"{estimator!r} cannot be loaded: {error}") from error
        self._template = factory(**(parameters or {}))
        if not (isinstance(self._template, BaseEstimator) and is_regressor(self._template)):
            raise ValueError(f"{estimator!r} is no scikit-learn regressor")
        for name, value in self._template.get_params().items():
            if name.rpartition("__")[2] == "random_state" and value is None:
                self._template.set_params(**{name: SEED})
            elif name.rpartition("__")[2] == "n_jobs" and value is not None:
                self._template.set_params(**{name: 1})

    def fit(self, x: Floats, change: Floats) -> "_Standardised":
        standardiser = Standardiser.fit(x)
        return _Standardised(standardiser, clone(self._template).fit(standardiser.apply(x), change))


class _Standardised(NamedTuple):
    standardiser: Standardiser
    regressor: Any

    def predict(self, x: Floats) -> Floats:
        return self.regressor.predict(self.standardiser.apply(x)).ravel()
