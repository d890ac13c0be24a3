"""Scores a whole path in one table, by the two figures that forecasting benchmarks use."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from msgspec.structs import replace

from posl.scoring.baselines import season_of
from posl_schemas.settings import Settings
from posl_schemas.tailoring import FEW_HORIZONS

MOST_FORECASTS = 500_000  # They take about a gigabyte to score.


def thinned(settings: Settings, steps: int) -> Settings:
    """With evenly spaced horizons in place of a path that is too long for so many steps.

    The knots stay, and so the forecast at each horizon that is left is the same.
    """
    count = max(MOST_FORECASTS // max(steps, 1), FEW_HORIZONS + 1)
    if not settings.knots or count >= len(settings.horizons):
        return settings
    places = np.linspace(0, len(settings.horizons) - 1, count).round().astype(int)
    return replace(settings, horizons=tuple(np.sort(settings.horizons)[places].tolist()))


def score_path(
    cases: pd.DataFrame, steps: pd.DataFrame, columns: Mapping[str, str], settings: Settings
) -> pd.DataFrame:
    """A row for each method that made every forecast. `cases` are scored, and `steps` are all of the first backtest.

    Only the first method has quantiles. Any other's forecast stands for all of its own.
    """
    scales = cases["subject_id"].map(_scales(steps, settings))
    own, levels, rows = [f"q{level}" for level in settings.levels], np.array(settings.quantiles), []
    for method, column in columns.items():
        if cases[column].notna().all():
            is_first = column == "forecast"
            median = cases["q0.5" if is_first and "q0.5" in own else column]
            errors = cases[["outcome"]].to_numpy() - cases[own if is_first else [column] * len(own)].to_numpy()
            losses = 2 * np.maximum(levels * errors, (levels - 1) * errors).sum() / len(own) if own else np.nan
            mase = ((cases["outcome"] - median).abs() / scales).groupby(cases["subject_id"]).mean().mean()
            coverage = cases["outcome"].between(cases["lower"], cases["upper"]).mean() if is_first else np.nan
            rows.append((method, mase, losses / (cases["outcome"].abs().sum() or np.nan), coverage))
    return pd.DataFrame(rows, columns=["method", "mase", "quantile_loss", "coverage"])


def _scales(steps: pd.DataFrame, settings: Settings) -> pd.Series:
    """Each subject's mean change over one season, or over one step if it has seen none. NaN if it never changes."""
    readings = steps.loc[steps["horizon"] == settings.horizons[0], ["subject_id", "stay", "step", "observed"]]

    def mean_change(lag: int) -> pd.Series:
        pairs = readings.merge(readings.assign(step=readings["step"] + lag).rename(columns={"observed": "earlier"}))
        return (pairs["observed"] - pairs["earlier"]).abs().groupby(pairs["subject_id"]).mean()

    scales = mean_change(season_of(settings)).combine_first(mean_change(1))
    return scales.where(scales > 0)
