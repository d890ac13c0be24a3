"""Whether the pooled model has lately stopped suiting many subjects.

A subject counts as worse if, over its latest window, the pooled forecast's error over the last value's is above what
three quarters of the windows stayed under in cross-validation. So by chance a quarter of them do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from posl_models.candidates import POOLED, prediction_width
from posl_models.core.compiled import Floats, Ints
from posl_models.pooled.library import HistoricalLibrary
from posl_models.pooled.model import PooledModel, contents_of, stable_hash
from posl_models.training.dataset import Dataset
from posl_models.training.sample import Stay
from posl_schemas.settings import Settings

BY_CHANCE = 0.25
MAX_SUBJECTS = 200
SIGNIFICANCE = 0.005  # Low, since the question is asked again and again.


class Drift(NamedTuple):
    worse: int
    subjects: int
    since: int  # When the recent data begin: two windows ago.

    @property
    def is_real(self) -> bool:
        """At least half are worse, and more than chance would explain."""
        from scipy.stats import binom

        return 2 * self.worse >= self.subjects and binom.sf(self.worse - 1, self.subjects, BY_CHANCE) < SIGNIFICANCE


def window_of(horizon: int) -> int:
    return max(120, 10 * horizon)


def usual_worst(pooled: Floats, change: Floats, stays: Ints, steps: Ints, horizon: int) -> float | None:
    """From out-of-fold forecasts of the change."""
    windows = np.unique(stays << 40 | steps // window_of(horizon), return_inverse=True)[1]
    ratios = _ratios(pooled, change, windows, horizon)
    return float(np.quantile(ratios, 1 - BY_CHANCE)) if len(ratios) >= 8 else None


def measure_drift(settings: Settings, stays: Sequence[Stay], now: int, model: PooledModel) -> Drift | None:
    """At the first horizon. None if the model has no figure to compare with, or no subject has a window."""
    horizon, fits = (
        settings.ensemble_horizons[0],
        dict(zip(model.settings.ensemble_horizons, contents_of(model).fits, strict=True)),
    )
    if horizon not in fits or (limit := fits[horizon].usual_worst) is None:
        return None
    seconds = settings.seconds_in(window_of(horizon))
    library, ratios = HistoricalLibrary(settings, model), []
    live = sorted((stay for stay in stays if stay.times[-1] > now - seconds), key=lambda s: stable_hash(s.subject))
    for stay in live[:MAX_SUBJECTS]:
        data = Dataset(settings, [stay])
        change = data.changes(horizon)
        rows = np.flatnonzero(np.isfinite(change) & (data.times > now - seconds))
        table = np.full(
            (
                len(rows) * len(settings.ensemble_horizons),
                prediction_width(settings.candidates, settings.pooled_ensembles),
            ),
            np.nan,
        )
        library.run(data.rows[rows], data.z[rows], [data.baselines[row] for row in rows], table)
        pooled = table[:: len(settings.ensemble_horizons), POOLED]
        ratios += _ratios(pooled, change[rows], np.zeros(len(rows), np.int64), horizon).tolist()
    return Drift(sum(ratio > limit for ratio in ratios), len(ratios), now - 2 * seconds) if ratios else None


def _ratios(pooled: Floats, change: Floats, windows: Ints, horizon: int) -> Floats:
    """Of the windows that are at least half full."""
    ours, naive = np.bincount(windows, (pooled - change) ** 2), np.bincount(windows, change**2)
    usable = (2 * np.bincount(windows) >= window_of(horizon)) & (naive > 0) & np.isfinite(ours)
    return ours[usable] / naive[usable]
