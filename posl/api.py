"""Training and forecasting on tables."""

import warnings
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any, Unpack

import pandas as pd

from posl.engine.backtest import backtest
from posl.engine.choosing import ModelLike, SettingsLike
from posl.engine.driver import Driver
from posl.engine.origins import at_the_end, origins_in_seconds
from posl.output.tables import as_shown, to_frame
from posl.readers.inputs import Data, take_inputs
from posl.readers.keywords import Keywords, zone_of
from posl_models.pooled.model import PooledModel, with_columns
from posl_models.training.sample import Sample
from posl_schemas.errors import PoslError


def train(
    data: Data, *, subjects: Data = None, settings: SettingsLike = None, **keywords: Unpack[Keywords]
) -> PooledModel:
    """Fit a pooled model: all that can be learned across subjects.

    Parameters
    ----------
    data
        The path of a recording or a list of paths, a frame of pandas, polars or Arrow, a pandas series with a time
        index, or observations in time order.
    subjects
        A table or file with a row for each subject: its `subject_id` and its baseline covariates.
    settings
        Changes on top of the default settings: a dictionary or the path of a TOML file. Whole `Settings` are taken as
        they are.
    **keywords
        `target` is the signal to forecast. `step` is seconds or a span such as "1h", and `horizon` is steps, a span, a
        list of them, or a path such as "1..48". `quantiles` are levels to give too, such as `[0.1, 0.5, 0.9]`.
        `future` is a table or file of planned signals for times after the last reading.
        The others say how to read `data`, like the flags of the same names: `columns` and `units`
        (dictionaries, as in `columns={"map": "ART1"}`), `timezone`, `repeated_hour`, `date_order`, `time_unit`,
        `decimal`, `missing`, `encoding`, `sheet`, `drop_extra_cells`, `panel` and `as_is`.

    Examples
    --------
    >>> import pandas as pd
    >>> import posl
    >>> load = pd.Series([10, 12, 15, 11] * 50, pd.date_range("2021-01-01", periods=200, freq="h"), name="load")
    >>> library = {"preset": "bare", "historical": {"line": {"kind": "linear"}}}
    >>> model = posl.train(load, settings=library, horizon="2h")
    >>> model.settings.target, model.settings.step_seconds, model.settings.horizons
    ('load', 3600, (2,))
    """
    from posl_models.training.fitting import fit_pooled

    inputs = take_inputs(data, subjects, None, settings, keywords)
    sample = Sample(inputs.settings)
    sample.add(inputs.observations)
    return with_columns(fit_pooled(sample), keywords.get("columns", {}))


def forecast(
    data: Data,
    model: ModelLike = None,
    *,
    subjects: Data = None,
    settings: SettingsLike = None,
    candidates: bool = False,
    refit_at: Sequence[datetime] = (),
    origins: Iterable[Any] | None = None,
    **keywords: Unpack[Keywords],
) -> pd.DataFrame:
    """Replay a recording, and return what the pipeline would have said: a row for each step and horizon.

    Parameters
    ----------
    data
        The recording, in any form that `train` takes.
    model
        A `PooledModel`, the path of one, or "starter". With none, each subject learns from its own past alone.
    subjects
        Baseline covariates, as for `train`.
    settings
        Changes on top of the model's own settings, or of the default ones if there is no model: a dictionary or the
        path of a TOML file. Whole `Settings` are taken as they are.
    candidates
        Whether each candidate's prediction and weight are columns too.
    refit_at
        At each of these times, the pooled model is fitted anew on all of `data` before that time.
    origins
        Only the forecasts that were made at these times are returned. For a path, that saves most of the work.
    **keywords
        `target`, `step`, `horizon` and the reading options, as for `train`.

    Examples
    --------
    >>> import pandas as pd
    >>> import posl
    >>> load = pd.Series([10, 12, 15, 11] * 50, pd.date_range("2021-01-01", periods=200, freq="h"), name="load")
    >>> forecasts = posl.forecast(load, horizon=[1, 2])
    >>> forecasts[["horizon", "last_value"]].tail(2)
         horizon  last_value
    398        1        11.0
    399        2        11.0
    """
    return _backtest(
        data,
        model,
        subjects,
        settings,
        from_end=False,
        candidates=candidates,
        refit_at=refit_at,
        origins=origins,
        **keywords,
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

    Parameters
    ----------
    data
        The recording, in any form that `train` takes.
    model
        A `PooledModel`, the path of one, or "starter". With none, each subject learns from its own past alone.
    subjects
        Baseline covariates, as for `train`.
    settings
        Changes on top of the model's own settings, or of the default ones if there is no model: a dictionary or the
        path of a TOML file. Whole `Settings` are taken as they are.
    **keywords
        `target`, `step`, `horizon` and the reading options, as for `train`. `horizon=range(1, 25)` gives each of the
        next 24 steps.

    Examples
    --------
    >>> import pandas as pd
    >>> import posl
    >>> load = pd.Series([10, 12, 15, 11] * 50, pd.date_range("2021-01-01", periods=200, freq="h"), name="load")
    >>> ahead = posl.predict(load, horizon=range(1, 4))
    >>> ahead["target_time"].dt.strftime("%d %b %H:%M").tolist()
    ['09 Jan 08:00', '09 Jan 09:00', '09 Jan 10:00']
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
    origins: Iterable[Any] | None = None,
    **keywords: Unpack[Keywords],
) -> pd.DataFrame:
    times = list(refit_at) if isinstance(refit_at, Iterable) else None
    if times is None or not all(isinstance(time, datetime) for time in times):
        raise PoslError("`refit_at` must be a list of datetimes")
    inputs = take_inputs(data, subjects, model, settings, keywords)
    driver = Driver(inputs.model, inputs.settings)
    observations = list(inputs.observations) if from_end else inputs.observations
    if from_end:
        driver.wanted = at_the_end(observations, inputs.settings)
    elif origins is not None:
        wanted = origins_in_seconds(origins, inputs.settings, zone_of(keywords.get("timezone")))
        driver.wanted = lambda _, time: time in wanted
    frame = to_frame([batch.columns(candidates) for batch in backtest(driver, observations, times, from_end)])
    if origins is not None and (missed := len(wanted) - frame["time"].nunique()):
        warnings.warn(f"no forecast was made at {missed:,} of the `origins`: each must be a step's start", stacklevel=3)
    if driver.rejects:
        warnings.warn(f"some observations were not used: {dict(driver.rejects)}", stacklevel=3)
    for shortfall in inputs.plans.shortfalls() if from_end and inputs.plans else ():
        warnings.warn(shortfall, stacklevel=3)
    return as_shown(frame, inputs.settings)
