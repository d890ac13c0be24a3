"""The errors of forecasts. Each subject counts once, however long or restless its stay.

`cases` are the scored steps of one horizon: `subject_id`, `time`, `horizon`, `last_value`, `outcome`, and a column for
each method. NaN there is a forecast that was not made. Nothing stands in for it: a method is scored on the steps that
it forecast, and two are compared on those that both did.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from posl.scoring.intervals import Estimate, blocks_of_time, ratio_over_subjects


def error(cases: pd.DataFrame, method: str) -> pd.Series:
    """Absolute. Rounding is no error, or a constant series would show an MSE of 1e-29."""
    size = (cases[method] - cases["outcome"]).abs()
    return size.mask(size <= 1e-14 * cases["outcome"].abs(), 0)


def error_ratio(
    cases: pd.DataFrame, method: str = "forecast", reference: str = "last_value", power: int = 2
) -> Estimate:
    """One method's squared error over another's, or with a `power` of 1 its absolute error."""
    both = cases[cases[method].notna() & cases[reference].notna()]
    if both.empty:
        return Estimate()
    subjects, blocks = pd.factorize(both["subject_id"])[0], blocks_of_time(both["time"], both["horizon"].iloc[0])
    sums = np.zeros((2, subjects.max() + 1, blocks.max() + 1))
    for each, column in zip(sums, (method, reference), strict=True):
        np.add.at(each, (subjects, blocks), error(both, column).to_numpy() ** power)
    return ratio_over_subjects(*sums)


def totals(cases: pd.DataFrame, method: str = "forecast") -> pd.DataFrame:
    """Sums by subject, which can be added up over the parts of a recording.

    The bounds of "forecast" are `lower` and `upper`, and those of "NAME forecast" are "NAME lower" and "NAME upper".
    """
    made = cases[cases[method].notna()]
    own, last = error(made, method), error(made, "last_value")
    bounds = made.reindex(columns=[method.removesuffix("forecast") + end for end in ("lower", "upper")])
    terms = {
        "steps": 1,
        "mse": own**2,
        "mse_last": last**2,
        "mae": own,
        "mae_last": last,
        "bounded": bounds.notna().all(axis=1),
        "covered": made["outcome"].between(bounds.iloc[:, 0], bounds.iloc[:, 1]),
    }
    return pd.DataFrame(terms).groupby(made["subject_id"]).sum()


def by_subject(sums: pd.DataFrame) -> pd.DataFrame:
    """Each subject's figures from its `totals`, the lowest error ratio first."""
    table = sums[["mse", "mse_last", "mae", "mae_last"]].div(sums["steps"], axis=0)
    table = table.assign(coverage=sums["covered"] / sums["bounded"], steps=sums["steps"])
    for loss in "mse", "mae":
        table[f"{loss}_ratio"] = table[loss] / table[f"{loss}_last"].where(table[f"{loss}_last"] > 0)
    return table.sort_values("mse_ratio", kind="stable")


def overall(subjects: pd.DataFrame) -> dict[str, float]:
    """From `by_subject`. The ratio is that of `error_ratio`, and `compared` counts the subjects that are in it."""
    return {
        "subjects": len(subjects),
        "steps": subjects["steps"].sum(),
        "mae": subjects["mae"].mean(),
        "rmse": np.sqrt(subjects["mse"]).mean(),
        "mse_ratio": ratio_over_subjects(subjects[["mse"]].to_numpy(), subjects[["mse_last"]].to_numpy()).value,
        "coverage": subjects["coverage"].mean(),
        "compared": (subjects["mse_ratio"] > 0).sum(),
    }


def best_in_hindsight(cases: pd.DataFrame, methods: Iterable[str]) -> pd.Series:
    """The forecasts of each subject's own best method, among those that forecast at least half of its steps.

    Each is measured against `forecast` on the steps that it answered, so that none wins by choosing easy ones.
    """
    subjects, published = cases["subject_id"], error(cases, "forecast") ** 2
    best, lowest = pd.Series(np.nan, cases.index), pd.Series(np.inf, cases.index)
    for method in methods:
        own = error(cases, method) ** 2
        terms = {"own": own, "published": published.where(own.notna()), "share": own.notna()}
        means = pd.DataFrame(terms).groupby(subjects).transform("mean")
        ratio = means["own"] / (means["own"] + means["published"] + np.finfo(float).tiny)
        wins = (ratio < lowest) & (means["share"] >= 0.5)
        best, lowest = best.mask(wins, cases[method]), lowest.mask(wins, ratio)
    return best
