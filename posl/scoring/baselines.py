"""Simple forecasts to compare with, for each row of `replay`. NaN where one makes none."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from posl_models.core.compiled import Floats, Ints
from posl_schemas.settings import SEASON_SECONDS, Settings

SERIES = ["subject_id", "horizon", "stay"]
# From the last value to the mean of all that came before.
SMOOTHING_RATES = (1.0, 0.85, 0.7, 0.55, 0.4, 0.3, 0.2, 0.14, 0.1, 0.06, 0.03, 0.01, 0.003, 0.0)


def season_of(settings: Settings) -> int:
    """In steps: the day, or for longer steps the week or the year. With none, it is one step."""
    named = [seconds for name, seconds in SEASON_SECONDS[settings.step_unit].items() if name != "hour"]
    longer = (seconds for seconds in named or settings.season_seconds.values() if seconds > settings.step_seconds)
    season, rest = divmod(next(longer, 0), settings.step_seconds)
    return 1 if rest else max(season, 1)


def seasonal_naive(steps: pd.DataFrame, settings: Settings) -> Floats:
    """The latest known value at the target's point of the season."""
    if (season := season_of(settings)) < 2:
        return np.full(len(steps), np.nan)
    earlier = steps[SERIES].assign(step=steps["step"] - -steps["horizon"] % season)
    return np.asarray(earlier.merge(steps[[*SERIES, "step", "observed"]], how="left")["observed"])


def exponential_smoothing(steps: pd.DataFrame) -> Floats:
    """Simple exponential smoothing of each stay, at the rate that has forecast it best so far at that horizon."""
    forecasts, numbers, observed = np.full(len(steps), np.nan), steps["step"].to_numpy(), steps["observed"].to_numpy()
    for (_, horizon, _), rows in steps.groupby(SERIES).indices.items():
        if len(read := rows[~np.isnan(observed[rows])]):
            forecasts[read] = _smoothed(observed[read], numbers[read], horizon)
    return forecasts


def _smoothed(values: Floats, numbers: Ints, horizon: int) -> Floats:
    # Each level is a weighted mean, so that at a slow rate the first reading does not linger.
    terms = np.stack([values - values[0], np.ones(len(values))])
    levels = values[0] + np.array([np.divide(*lfilter([1], [1, rate - 1], terms)) for rate in SMOOTHING_RATES])
    origins = np.searchsorted(numbers, numbers - horizon)
    losses = np.where(numbers[origins] == numbers - horizon, levels[:, origins] - values, 0) ** 2
    return levels[losses.cumsum(axis=1).argmin(axis=0), np.arange(len(values))]
