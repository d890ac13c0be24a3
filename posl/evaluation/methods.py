"""The methods that an evaluation compares, and its tables."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from posl.scoring.baselines import exponential_smoothing, seasonal_naive
from posl.scoring.scores import best_in_hindsight, by_subject, error_ratio, overall, totals
from posl.scoring.steps import scored
from posl_schemas.settings import Settings

UNPERSONALISED, SAME_WEIGHTS = "without personalising", "same weights for everyone"
BASELINES = {"exponential smoothing": "smoothed", "seasonal naive": "seasonal", "last value": "last_value"}
# The rows that follow the models', and their columns among the cases.
OTHERS = {UNPERSONALISED: "pooled", SAME_WEIGHTS: "same_weights", "best candidate in hindsight": "best", **BASELINES}
# The two parts of personalising: the forecast with each, and without it.
PARTS = {"individual learners": ("same_weights", "pooled"), "own weights": ("forecast", "same_weights")}

_KEY = ["subject_id", "horizon", "stay", "time"]


def cases_of(backtests: Mapping[str, pd.DataFrame], settings: Settings) -> tuple[pd.DataFrame, dict[str, str]]:
    """The first backtest's scored steps with every method's forecasts, and each method's column."""
    (name, first), *others = backtests.items()
    cases = scored(first.assign(seasonal=seasonal_naive(first, settings), smoothed=exponential_smoothing(first)))
    columns = {name: "forecast"}
    for number, (name, other) in enumerate(others):
        cases = cases.join(other.set_index(_KEY)[["forecast", "lower", "upper"]].add_prefix(f"{number} "), on=_KEY)
        columns[name] = f"{number} forecast"
    candidates = [f"prediction.{name}" for name in settings.candidates]
    best = [best_in_hindsight(some, candidates) for _, some in cases.groupby("horizon")]
    return cases.assign(best=pd.concat(best) if best else None).reset_index(drop=True), columns | OTHERS


def score_methods(cases: pd.DataFrame, columns: Mapping[str, str]) -> pd.DataFrame:
    """A method has no row at a horizon at which it made no forecast."""
    return pd.DataFrame(
        {"horizon": horizon, "method": name, **_figures(some, column)}
        for horizon, some in cases.groupby("horizon")
        for name, column in columns.items()
        if some[column].notna().any()
    )


def score_personalising(cases: pd.DataFrame) -> pd.DataFrame:
    rows = [
        (horizon, part, steps, *error_ratio(some, *pair))
        for horizon, some in cases.groupby("horizon")
        for part, pair in PARTS.items()
        if (steps := len(some[list(pair)].dropna()))
    ]
    return pd.DataFrame(rows, columns=["horizon", "part", "steps", "ratio", "ratio_low", "ratio_high"])


def notes_on(table: pd.DataFrame, methods: list[str]) -> Iterator[tuple[int, str]]:
    """By horizon, what a method's figures leave out."""
    for horizon, some in table.groupby("horizon"):
        rows, steps = some.set_index("method"), some["steps"].iloc[0]
        if absent := [repr(name) for name in methods if name not in rows.index]:
            yield horizon, f"No forecast was made, and so none is scored, by {', '.join(absent)}."
        for name, made in rows.loc[rows["steps"] < steps, "steps"].items():
            yield horizon, f"{name!r} made {made:,} of the {steps:,} forecasts, and is scored and compared on those."
        if left_out := (rows["subjects"] - rows["compared"]).max():
            yield horizon, f"A ratio leaves out subjects on which either error is zero: here, up to {left_out:,}."


def _figures(cases: pd.DataFrame, column: str) -> dict[str, Any]:
    figures = overall(by_subject(totals(cases, column)))
    return {
        **{name: figures[name] for name in ("subjects", "steps", "mae", "rmse")},
        **error_ratio(cases, column).named("mse_ratio"),
        **error_ratio(cases, "forecast", column).named("relative"),
        **{name: figures[name] for name in ("coverage", "compared")},
    }
