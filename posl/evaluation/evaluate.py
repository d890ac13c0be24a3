"""From a recording to an evaluation."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Unpack

import pandas as pd
from msgspec.structs import replace

from posl.engine.choosing import Choice, ModelLike, SettingsLike, as_model
from posl.engine.driver import Driver
from posl.evaluation.folds import cross_validate
from posl.evaluation.methods import BASELINES, OTHERS, cases_of, notes_on, score_methods, score_personalising
from posl.evaluation.result import Evaluation
from posl.output.tables import COLUMNS
from posl.readers.inputs import Data, take_inputs
from posl.readers.keywords import Keywords
from posl.scoring.clinical import score_clinical
from posl.scoring.paths import score_path, thinned
from posl.scoring.steps import replay
from posl.scoring.strata import noting_baselines
from posl_models.pooled.model import PooledModel
from posl_schemas.errors import PoslError, warn_of
from posl_schemas.records import Baseline, Observation
from posl_schemas.settings import Settings
from posl_schemas.tailoring import FEW_HORIZONS

Models = ModelLike | Sequence[ModelLike] | Mapping[str, ModelLike]


def evaluate(
    data: Data,
    model: Models = None,
    *,
    subjects: Data = None,
    settings: SettingsLike = None,
    **keywords: Unpack[Keywords],
) -> Evaluation:
    """Say how good the forecasts are on a recording, beside simple methods, and what personalising adds.

    Parameters
    ----------
    data
        The recording, in any form that `train` takes.
    model
        A `PooledModel` or the path of one. A list of them, or a dictionary by name, compares them with the first. With
        none, pooled models are trained and tested on separate subjects and times of `data`.
    subjects
        Baseline covariates, as for `train`.
    settings
        Changes on top of the model's own settings, or of the default ones if there is no model: a dictionary or the
        path of a TOML file. Whole `Settings` are taken as they are.
    **keywords
        `target`, `step`, `horizon` and the reading options, as for `train`.

    Examples
    --------
    >>> import pandas as pd
    >>> import posl
    >>> load = pd.Series([10, 12, 15, 11] * 50, pd.date_range("2021-01-01", periods=200, freq="h"), name="load")
    >>> library = {"preset": "bare", "historical": {"line": {"kind": "linear"}}}
    >>> table = posl.evaluate(load, settings=library, horizon=1).table.set_index("method")
    >>> bool(table.loc["posl", "mse_ratio"] < 1)
    True
    """
    models, choice = named_models(model), Choice(config=settings)
    inputs = take_inputs(data, subjects, next(iter(models.values()), None), choice.config, keywords)
    return evaluate_observations(inputs.observations, inputs.settings, models, choice)


def named_models(given: Models) -> dict[str, PooledModel | None]:
    if isinstance(given, Mapping):
        models = {str(name): as_model(each) for name, each in given.items()}
    elif isinstance(given, Sequence) and not isinstance(given, str):
        models = {_name(each, len(given)): as_model(each) for each in given}
    else:
        models = {} if given is None else {"posl": as_model(given)}
    return {f"model {name}" if name in OTHERS else name: model for name, model in models.items()}


def evaluate_observations(
    observations: Iterable[Observation],
    settings: Settings,
    models: Mapping[str, PooledModel | None],
    choice: Choice,
) -> Evaluation:
    """`settings` are the first model's. Where `choice` changes those, it changes each other model's own too."""
    baselines: dict[str, Baseline] = {}
    recording = list(noting_baselines(observations, baselines))
    asked, settings = len(settings.horizons), thinned(_with_deciles(settings), len(recording))
    backtests: dict[str, pd.DataFrame] = {}
    if models:
        method = "Every step is scored, with the pooled model as given."
        for name, model in models.items():
            if model:
                model.check(settings)
            has_own = model and backtests and choice.builds_on_stored
            own = thinned(Choice(model, choice.config).settings(), len(recording)) if has_own else settings
            driver = Driver(model, own)
            backtests[name] = replay(driver, recording)
        rejects = driver.rejects
    else:
        steps, method, rejects = cross_validate(recording, settings)
        backtests = {"posl": steps}
    if len(settings.horizons) < asked:
        method += f" To fit in memory, {len(settings.horizons)} evenly spaced horizons stand for all {asked}."
    if rejects:
        warn_of(f"some observations were not used: {dict(rejects)}")
    cases, columns = cases_of(backtests, settings)
    if cases.empty:
        ahead = settings.step.times(min(settings.horizons))
        raise PoslError(
            f"no forecast can be scored, since {settings.target!r} was never read both at a scored step and {ahead} "
            f"later: check the horizon, and the step of {settings.step}"
        )
    table, forecasts = (
        score_methods(cases, columns),
        pd.DataFrame(cases[[*COLUMNS, "outcome", *(f"q{level}" for level in settings.levels)]]),
    )
    first = next(iter(backtests.values()))
    tested = first if models else first[first["time"] >= cases["time"].min()]  # The folds trained on what came before.
    clinical, notes = partial(score_clinical, tested, settings, baselines), [*notes_on(table, [*columns])]
    is_path = bool(settings.quantiles) or len(settings.horizons) > FEW_HORIZONS
    simple = {name: column for name, column in columns.items() if name in backtests or name in BASELINES}
    path = score_path(cases, first, simple, settings) if is_path else None
    return Evaluation(table, forecasts, settings, method, score_personalising(cases), notes, clinical, path)


def _with_deciles(settings: Settings) -> Settings:
    """A path has a distribution anyway, so its quantile loss costs nothing."""
    deciles = tuple(level / 10 for level in range(1, 10))
    return replace(settings, quantiles=deciles) if settings.knots and not settings.quantiles else settings


def _name(model: ModelLike, among: int) -> str:
    if among == 1:
        return "posl"
    return "no model" if model is None else model.id if isinstance(model, PooledModel) else os.fspath(model)
