"""Training and forecasting on tables."""

import warnings
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Unpack

import pandas as pd

from posl.engine.backtest import backtest
from posl.engine.choosing import ModelLike, SettingsLike
from posl.engine.driver import Driver
from posl.output.tables import to_frame
from posl.readers.inputs import Data, take_inputs
from posl.readers.keywords import Keywords
from posl_models.pooled.model import PooledModel
from posl_models.training.sample import Sample
from posl_schemas.errors import PoslError


def train(
    data: Data, *, subjects: Data = None, settings: SettingsLike = None, **keywords: Unpack[Keywords]
) -> PooledModel:
    """Fit a pooled model.

    `data` is the path of a recording or a list of paths, a frame of pandas, polars or Arrow, a pandas series with a
    time index, or observations in time order. `subjects` is a table or file of `subject_id` and baseline covariates.
    `settings` are `Settings`, a dictionary of changes to the default ones, or a TOML file. The further keywords are
    `target`, `step`, `horizon`, and the reading flags of the command line, such as `columns` and `timezone`.
    """
    from posl_models.training.fitting import fit_pooled

    inputs = take_inputs(data, subjects, None, settings, keywords)
    sample = Sample(inputs.settings)
    sample.add(inputs.observations)
    return fit_pooled(sample)


def forecast(
    data: Data,
    model: ModelLike = None,
    *,
    subjects: Data = None,
    settings: SettingsLike = None,
    candidates: bool = False,
    refit_at: Sequence[datetime] = (),
    **keywords: Unpack[Keywords],
) -> pd.DataFrame:
    """Replay a recording, and return what the pipeline would have said: a row for each step and horizon.

    The arguments are as for `train`, and `model` may be a path. Without `settings`, the model's are used. With
    `candidates`, each one's prediction and weight are columns too. At each time of `refit_at`, the pooled model is
    fitted anew on all of `data` before that time.
    """
    return _backtest(
        data, model, subjects, settings, from_end=False, candidates=candidates, refit_at=refit_at, **keywords
    )


def predict(
    data: Data,
    model: ModelLike = None,
    *,
    subjects: Data = None,
    settings: SettingsLike = None,
    **keywords: Unpack[Keywords],
) -> pd.DataFrame:
    """Forecast from the end of each subject's data: a row for each subject and horizon.

    The arguments are as for `forecast`. `horizon=range(1, 25)` gives each of the next 24 steps.
    """
    frame = _backtest(data, model, subjects, settings, from_end=True, **keywords)
    last = frame.drop_duplicates(["subject_id", "horizon"], keep="last")
    return last.sort_values(["subject_id", "horizon"], ignore_index=True)


def _backtest(
    data: Data,
    model: ModelLike,
    subjects: Data,
    settings: SettingsLike,
    from_end: bool,
    candidates: bool = False,
    refit_at: Sequence[datetime] = (),
    **keywords: Unpack[Keywords],
) -> pd.DataFrame:
    times = list(refit_at) if isinstance(refit_at, Iterable) else None
    if times is None or not all(isinstance(time, datetime) for time in times):
        raise PoslError("`refit_at` must be a list of datetimes")
    inputs = take_inputs(data, subjects, model, settings, keywords)
    driver = Driver(inputs.model, inputs.settings)
    frame = to_frame([batch.columns(candidates) for batch in backtest(driver, inputs.observations, times, from_end)])
    if driver.rejects:
        warnings.warn(f"some observations were not used: {dict(driver.rejects)}", stacklevel=3)
    return frame
