"""A backtest's forecasts, each with the outcome that it foretold."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from posl.engine.backtest import backtest
from posl.engine.driver import Driver
from posl.output.tables import to_frame
from posl_models.core.compiled import Floats
from posl_models.episodes.alarm import IMMINENT
from posl_models.features.time.grid import Grid
from posl_models.forecasts import Forecasts
from posl_models.pooled.weights import blend_of, historical_weights
from posl_schemas.errors import NothingToScore
from posl_schemas.records import Observation
from posl_schemas.settings import Settings


def replay(driver: Driver, observations: Iterable[Observation]) -> pd.DataFrame:
    """The forecasts and candidates, with `step`, `pooled`, `same_weights`, `warned` and those of `with_outcomes`."""
    settings = driver.settings
    steps = to_frame([_columns(batch) for batch in backtest(driver, observations)])
    if steps.empty:
        raise NothingToScore(settings.target)
    return with_outcomes(steps, settings)


def with_outcomes(steps: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Add `stay`, `observed` and `outcome` to forecasts that have their `step`."""
    steps["stay"] = _stays(steps, settings)
    steps["observed"] = steps["last_value"].where(steps["target_age"] == 0)
    key = ["subject_id", "horizon", "stay", "step"]
    outcomes = steps[key].assign(step=steps["step"] - steps["horizon"], outcome=steps["observed"])
    return steps.merge(outcomes, on=key, how="left")


def thresholds_of(steps: pd.DataFrame, default: float | None) -> pd.Series:
    """Each step's own, unless it states none, as in the records of earlier releases."""
    return steps["threshold"].fillna(default) if "threshold" in steps else pd.Series(default, steps.index, float)


def scored(steps: pd.DataFrame) -> pd.DataFrame:
    """The steps whose target was read both when the forecast was made and when it fell due."""
    return steps.dropna(subset=["observed", "outcome"])


def _columns(batch: Forecasts) -> dict[str, np.ndarray]:
    further = {"step": batch.rows["step"], "warned": batch.outlooks["kind"][batch.asked] == IMMINENT}
    return (
        batch.columns(candidates=True)
        | {"pooled": batch.pooled.ravel(), "same_weights": _with_same_weights(batch).ravel()}
        | {name: np.repeat(values, len(batch.settings.horizons)) for name, values in further.items()}
    )


def _with_same_weights(batch: Forecasts) -> Floats:
    """The blend of all candidates that did best in the trainer, which is where each subject's own weights start."""
    predictions, pooled = batch.predictions[..., : len(batch.settings.candidates)], batch.pooled
    blends = np.full(pooled.shape, np.nan)
    priors = dict(zip(batch.settings.ensemble_horizons, batch.candidates.prior, strict=True))
    for h, prior in ((h, priors[each]) for h, each in enumerate(batch.settings.horizons) if each in priors):
        answers, left = ~np.isnan(predictions[:, h]), np.flatnonzero(~np.isnan(pooled[:, h]) & prior.any())
        while len(left):
            alike = (answers[left] == answers[left[0]]).all(axis=1)
            weights = historical_weights(prior, answers[left[0]])
            blends[left[alike], h], left = blend_of(predictions[left[alike], h], weights), left[~alike]
    return blends


def _stays(steps: pd.DataFrame, settings: Settings) -> pd.Series:
    """Count a subject's stays from 0. A clock that was set back begins one too, since times then come twice."""
    series = [steps["subject_id"], steps["horizon"]]
    advance = steps["step"].groupby(series).diff()
    times = steps["time"].dt.tz_convert(None).to_numpy("datetime64[s]").view("int64")
    seconds = pd.Series(Grid(settings).evenly(times), steps.index).groupby(series).diff()
    begins = (advance <= 0) | (advance * settings.step_seconds != seconds)
    return begins.groupby(series).cumsum() - 1
