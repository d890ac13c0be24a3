"""The steps of a task that are scored, in the form that `posl.scoring` takes."""

import pandas as pd
from tasks import Task

import posl
from posl.engine.driver import Driver
from posl.evaluation.methods import cases_of
from posl.readers.inputs import take_inputs
from posl.scoring.steps import replay
from posl_schemas.settings import Settings


def backtest(
    recording: pd.DataFrame, model: posl.PooledModel | None, subjects: pd.DataFrame | None, settings: Settings
) -> pd.DataFrame:
    """The cases of `posl evaluate`, with a column for each of its methods."""
    inputs = take_inputs(recording, subjects, model, settings, {})
    steps = replay(Driver(model, inputs.settings), inputs.observations)
    return cases_of({"posl": steps}, inputs.settings)[0]


def forecasts_for(cases: pd.DataFrame, table: pd.DataFrame) -> pd.Series:
    """The table's forecast of each case, or NaN where it has none."""
    key = ["subject_id", "time"]
    return cases[key].merge(table, how="left", on=key, validate="1:1")["forecast"].set_axis(cases.index)


def scorable(task: Task, grid: pd.DataFrame) -> pd.DataFrame:
    """From the readings alone, the steps with a plausible target both then and at the horizon."""
    horizon = task.settings().horizons[0]
    steps = grid.assign(horizon=horizon, last_value=grid["y"], outcome=grid.groupby("subject_id")["y"].shift(-horizon))
    return steps.dropna(subset=["last_value", "outcome"])
