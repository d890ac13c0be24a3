"""The Personalized Online Super Learner: forecasts for many streams, each from a blend of its own."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from posl.api import forecast, predict, train
    from posl.engine.forecaster import Forecaster
    from posl.evaluation.evaluate import evaluate
    from posl.evaluation.result import Evaluation
    from posl.report.fan import plot
    from posl_models.ensemble.metalearners.base import MetaLearner
    from posl_models.learners.individual.base import Learner
    from posl_models.learners.individual.conformance import check_learner
    from posl_models.pooled.model import PooledModel
    from posl_models.training.folds import RollingOrigin, RollingWindow
    from posl_schemas.errors import PoslError
    from posl_schemas.loading import load_settings
    from posl_schemas.records import Forecast, Observation, WarningEvent

__all__ = [
    "Evaluation",
    "Forecast",
    "Forecaster",
    "Learner",
    "MetaLearner",
    "Observation",
    "PooledModel",
    "PoslError",
    "RollingOrigin",
    "RollingWindow",
    "WarningEvent",
    "check_learner",
    "evaluate",
    "forecast",
    "load_settings",
    "plot",
    "predict",
    "train",
]

# Loaded on first use, so that the command line starts without NumPy.
_HOMES = {
    "Evaluation": "posl.evaluation.result",
    "Forecast": "posl_schemas.records",
    "Forecaster": "posl.engine.forecaster",
    "Learner": "posl_models.learners.individual.base",
    "MetaLearner": "posl_models.ensemble.metalearners.base",
    "Observation": "posl_schemas.records",
    "PooledModel": "posl_models.pooled.model",
    "PoslError": "posl_schemas.errors",
    "RollingOrigin": "posl_models.training.folds",
    "RollingWindow": "posl_models.training.folds",
    "WarningEvent": "posl_schemas.records",
    "check_learner": "posl_models.learners.individual.conformance",
    "evaluate": "posl.evaluation.evaluate",
    "forecast": "posl.api",
    "load_settings": "posl_schemas.loading",
    "plot": "posl.report.fan",
    "predict": "posl.api",
    "train": "posl.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'posl' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
