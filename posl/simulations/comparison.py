"""One repeat of the simulations: POSL by the paper's recipe and by the default, and the two pooled super learners."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from posl import api
from posl.simulations import library, scenarios
from posl.simulations.scenarios import HORIZON, LENGTH, SUBJECTS, UPDATE_EVERY, Cohort
from posl_models.core import registry
from posl_models.core.compiled import Floats
from posl_models.core.solvers import simplex_minimum
from posl_models.learners.historical.base import KINDS
from posl_models.pooled.model import PooledModel
from posl_schemas.loading import load_settings

METHODS = {"posl": "POSL", "online_sl": "Online SL", "vfold_sl": "V-fold SL", "default": "Default"}
REPEATS_PER_MODEL = 10  # The default's model costs more than all the rest of a repeat.
_PLAIN = ["subject_id", "time", "y"]

POSL = library.settings(
    {"time_weights": "paper", "update_every": UPDATE_EVERY},
    historical=library.HISTORICAL,
    individual={"last_value": False, **library.INDIVIDUAL},
)
VFOLD = library.settings(
    {},
    historical=library.HISTORICAL,
    ensembles={"convex": {"over": "historical", "scope": "everyone"}},
    folds={"scheme": "subjects", "subject_folds": 3},
)


def compare(chosen: Sequence[int], repeat: int) -> Iterator[pd.DataFrame]:
    """For each scenario, the error and the historical weight of each method, from each update to the next."""
    models: dict[int, PooledModel] = {}
    for scenario in chosen:
        history, subject = scenarios.draw(scenario, repeat)
        if (key := scenarios.history_of(scenario)) not in models:
            # The V-fold super learner's fits on all of the history are POSL's historical learners too.
            recording = library.recording(history.series)
            models[key] = api.train(recording, subjects=library.subjects(history), settings=VFOLD)
        default = _default_model(key, repeat - repeat % REPEATS_PER_MODEL)
        yield _score(models[key], default, history, subject).assign(scenario=scenario, repeat=repeat)


@functools.lru_cache(3)
def _default_model(scenario: int, repeat: int) -> PooledModel:
    """The default preset is told the target and the horizon, and nothing else."""
    history = scenarios.draw(scenario, repeat)[0]
    settings = load_settings({"target": "y", "horizons": [HORIZON], "trainer": {"quantiles": False}})
    return api.train(library.recording(history.series)[_PLAIN], subjects=library.subjects(history), settings=settings)


def _score(model: PooledModel, default: PooledModel, history: Cohort, subject: Cohort) -> pd.DataFrame:
    recording, baselines = library.recording(subject.series, first=SUBJECTS), library.subjects(subject, first=SUBJECTS)
    posl, vfold = (
        api.forecast(recording, model, subjects=baselines, settings=settings, candidates=True)
        for settings in (POSL, VFOLD)
    )
    historical = [f"weight.{name}" for name in library.HISTORICAL]
    ours = api.forecast(recording[_PLAIN], default, subjects=baselines, candidates=True)
    pooled = [f"weight.{name}" for name in (*default.settings.historical, *default.settings.adapted)]
    results = {
        "posl": (posl["forecast"], posl[historical].sum(axis=1)),
        "online_sl": (online_super_learner(history, subject), np.ones(LENGTH)),  # All its learners are pooled.
        "vfold_sl": (vfold["forecast"], vfold[historical].sum(axis=1)),
        "default": (ours["forecast"], ours[pooled].sum(axis=1)),
    }
    steps = np.arange(UPDATE_EVERY, LENGTH - HORIZON)
    by_step = pd.concat(
        pd.DataFrame(
            {
                "time": steps - steps % UPDATE_EVERY,
                "method": method,
                "mse": (np.asarray(forecast)[steps] - subject.series[0, steps + HORIZON]) ** 2,
                "historical_weight": np.asarray(weight)[steps],
            }
        )
        for method, (forecast, weight) in results.items()
    )
    return by_step.groupby(["time", "method"], sort=False, as_index=False).mean()


def online_super_learner(history: Cohort, subject: Cohort) -> Floats:
    """The subject's forecasts by step, NaN before the first update.

    All series arrive side by side, and share one model and one vector of weights.
    The weights and the linear model follow each update. The trees, which cost most, are refitted when time has doubled.
    """
    series, baselines = (np.vstack(parts) for parts in zip(history, subject, strict=True))
    count, length = series.shape
    x = np.concatenate([library.lagged(series), np.repeat(baselines[:, None], length, axis=1)], axis=2)
    changes = series[:, HORIZON:] - series[:, :-HORIZON]
    learners = {name: registry.build(name, table, KINDS, "posl.learners") for name, table in library.HISTORICAL.items()}
    predicted, forecasts = np.empty((count, length, len(learners))), np.full(length, np.nan)
    fits, trees_due = {}, UPDATE_EVERY
    for now in range(UPDATE_EVERY, length, UPDATE_EVERY):
        known, scored = slice(now - HORIZON + 1), slice(UPDATE_EVERY, now - HORIZON + 1)
        inputs, change = x[:, known].reshape(-1, x.shape[2]), changes[:, known].ravel()
        for name, learner in learners.items():
            if now == trees_due or library.HISTORICAL[name]["kind"] == "linear":
                fits[name] = learner.fit(inputs, change, np.ones(len(change)), 0)
        if now == trees_due:
            trees_due *= 2
        weights = _convex_weights((predicted[:, scored] - changes[:, scored, None]).reshape(-1, len(learners)))
        batch = slice(now, now + UPDATE_EVERY)
        for k, fit in enumerate(fits.values()):
            predicted[:, batch, k] = fit.predict(x[:, batch].reshape(-1, x.shape[2])).reshape(count, -1)
        forecasts[batch] = series[-1, batch] + predicted[-1, batch] @ weights
    return forecasts


def _convex_weights(errors: Floats) -> Floats:
    """Equal, until there are errors."""
    size = errors.shape[1]
    products, weights = errors.T @ errors, np.zeros(size)
    simplex_minimum(products + 1e-11 * (products.max() or 1) * np.eye(size), np.ones(size, bool), weights)
    return weights
