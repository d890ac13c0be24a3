"""The library that all three methods share, as settings, and a cohort as the tables that `posl` reads."""

from typing import Any

import numpy as np
import pandas as pd

from posl.simulations.scenarios import HORIZON, LENGTH, UPDATE_EVERY, Cohort
from posl_models.core.compiled import Floats
from posl_schemas.loading import load_settings
from posl_schemas.settings import Library, Settings

LAGS, TREES = 5, 30
# The summary's own lags are distances from the last value. The paper's are plain values, so they go in as signals.
_EARLIER = [f"y_{lag}" for lag in range(1, LAGS)]
INPUTS = ["level", *(f"{signal}.level" for signal in _EARLIER)]


def grid(prefix: str, tree_options: dict[str, Any], **common: Any) -> Library:
    common["scaled"] = False
    trees = {"kind": "boosted_trees", "trees": TREES, **tree_options, **common}
    return {f"{prefix}_linear": {"kind": "linear", **common}} | {
        f"{prefix}_trees_{depth}_{rate}": {**trees, "depth": depth, "rate": rate}
        for depth in (5, 8)
        for rate in (0.05, 0.1, 0.25)
    }


HISTORICAL = grid("historical", {"min_leaf": 200, "feature_share": 1.0}, inputs=[*INPUTS, "baseline.*"])
INDIVIDUAL = grid("individual", {"min_leaf": 20}, inputs=INPUTS, first=10, every=UPDATE_EVERY, window=LENGTH)


def settings(risk: dict[str, Any], **changes: Any) -> Settings:
    """Plain squared loss, and no prior for the weights: the paper's method."""
    shared = {
        "target": "y",
        "horizons": [HORIZON],
        "signals": {signal: [None, None] for signal in _EARLIER},
        "risk": {"prior_steps": 0, "standardize": False, **risk},
        "folds": {"scheme": "subjects"},
        "trainer": {"signal_dropout": 0},
    }
    return load_settings(shared | changes, preset="bare")


def lagged(series: Floats) -> Floats:
    """The last five values, the newest first, by subject and step. NaN stands before the start."""
    padded = np.pad(series, ((0, 0), (LAGS - 1, 0)), constant_values=np.nan)
    return np.lib.stride_tricks.sliding_window_view(padded, LAGS, axis=1)[..., ::-1]


def recording(series: Floats, first: int = 0) -> pd.DataFrame:
    """The subjects are numbered from `first`."""
    subjects, steps = np.indices(series.shape).reshape(2, -1)
    frame = pd.DataFrame(lagged(series).reshape(-1, LAGS), columns=["y", *_EARLIER])
    return frame.assign(subject_id=first + subjects, time=pd.to_datetime(steps, unit="m", utc=True))


def subjects(cohort: Cohort, first: int = 0) -> pd.DataFrame:
    return (
        pd.DataFrame(cohort.baselines)
        .add_prefix("w")
        .assign(subject_id=lambda frame: (first + frame.index).astype(str))
    )
