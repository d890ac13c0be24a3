"""The report's tables of candidates. Each function takes the scored steps of one horizon."""

import pandas as pd

from posl.scoring import scores
from posl_schemas.settings import Settings


def by_candidate(cases: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Each candidate's errors, and the last value's and the forecast's on just the steps that it answered."""
    rows = {}
    for name in settings.candidates:
        answered = cases[f"prediction.{name}"].notna()
        rows[name] = {
            "kind": settings.candidate_kinds[name],
            "abstained": 1 - answered.mean(),
            "weight": cases[f"weight.{name}"].mean(),
            "mse_ratio": scores.error_ratio(cases, f"prediction.{name}").value,
            "forecast_mse_ratio": scores.error_ratio(cases[answered]).value,
        }
    return pd.DataFrame.from_dict(rows, orient="index").sort_values("mse_ratio", kind="stable")


def best_candidates(cases: pd.DataFrame, settings: Settings) -> dict[str, tuple[str, float]]:
    """For one subject: the name of the best candidate of each kind, and its MSE ratio on the steps that it answered."""
    best = {}
    for kind, names in ("historical", settings.historical), ("individual", settings.individual):
        columns = {f"prediction.{name}": name for name in names}
        chosen = scores.best_in_hindsight(cases, columns)
        if chosen.notna().any():
            column = next(column for column in columns if cases[column].equals(chosen))
            best[kind] = columns[column], scores.error_ratio(cases, column).value
    return best
