"""One repeat of the simulations: POSL by the paper's recipe and by the default, and the two pooled super learners."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from posl import api
from posl.simulations import library, scenarios
from posl.simulations.online import online_super_learner
from posl.simulations.scenarios import HORIZON, LENGTH, SUBJECTS, UPDATE_EVERY, Cohort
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
