"""The figures by which forecasts of MAP five minutes ahead are judged, by patient, from plain tables."""

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

HORIZON = 5
THRESHOLD = 65


def read_recording(path: object) -> pd.DataFrame:
    return pd.read_csv(path, dtype={"subject_id": str}, parse_dates=["time"])


def cases(recording: pd.DataFrame, forecasts: pd.DataFrame) -> pd.DataFrame:
    """The minutes with a plausible MAP both then and at the horizon. Where nothing was said, the last value stands."""
    read = recording.loc[recording["map"].between(20, 200), ["subject_id", "time", "map"]]
    later = read.assign(time=read["time"] - pd.Timedelta(minutes=HORIZON)).rename(columns={"map": "outcome"})
    joined = read.merge(later).merge(forecasts, how="left", on=["subject_id", "time"])
    return joined.assign(answered=joined["forecast"].notna(), forecast=joined["forecast"].fillna(joined["map"]))


def error_ratios(scored: pd.DataFrame, column: str = "forecast", power: int = 2) -> pd.Series:
    """Each patient's error over that of the last value."""
    errors = scored[[column, "map"]].sub(scored["outcome"], axis=0).abs() ** power
    sums = errors.groupby(scored["subject_id"]).sum()
    return sums[column] / sums["map"]


def uncertainty(scored: pd.DataFrame) -> dict[str, float]:
    lower, upper, outcome = scored["lower"], scored["upper"], scored["outcome"]
    coverage = outcome.between(lower, upper).groupby(scored["subject_id"]).mean()
    at_risk = scored[scored["map"] >= THRESHOLD]
    onset = at_risk["outcome"] < THRESHOLD
    return {
        "Coverage": coverage.mean(),
        "Lowest patient's": coverage.min(),
        "Interval score": (upper - lower + 20 * np.maximum(lower - outcome, outcome - upper).clip(lower=0)).mean(),
        "Onset AUROC": roc_auc_score(onset, at_risk["p_below"]),
        "That of the current MAP": roc_auc_score(onset, -at_risk["map"]),
        "Onsets forecast over seen": at_risk["p_below"].mean() / onset.mean(),
    }
