"""95% intervals for figures in which each subject counts once. NaN means that there is no figure."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from posl_models.core.compiled import Floats, Ints

MOST_BLOCKS = 12
SHORTEST_BLOCK = 3  # In horizons, since forecasts that are less than a horizon apart err alike.


class Estimate(NamedTuple):
    value: float = math.nan
    low: float = math.nan
    high: float = math.nan

    def __format__(self, spec: str) -> str:
        """
        >>> f"{Estimate(0.5, 0.4, 0.6):.2f}", f"{Estimate(0.5):.2f}", f"{Estimate():.2f}"
        ('0.50 (0.40 to 0.60)', '0.50', '')
        """
        bounds = f" ({self.low:{spec}} to {self.high:{spec}})" if self.low < self.high else ""
        return "" if math.isnan(self.value) else f"{self.value:{spec}}{bounds}"

    def named(self, name: str) -> dict[str, float]:
        return {name: self.value, f"{name}_low": self.low, f"{name}_high": self.high}


def mean_over_subjects(figures: pd.Series) -> Estimate:
    """The mean of the subjects' figures, with Student's interval. It takes the subjects to be independent."""
    mean, margin = float(figures.mean()), _margin(figures.sem(), figures.count() - 1)
    return Estimate(mean, mean - margin, mean + margin)


def blocks_of_time(times: pd.Series, horizon: int) -> Ints:
    """Cut the distinct times into equally many for each block, so that a pause in the recording makes no empty one."""
    ranks, distinct = pd.factorize(times, sort=True)
    return ranks * min(MOST_BLOCKS, len(distinct) // (SHORTEST_BLOCK * horizon)) // max(len(distinct), 1)


def ratio_over_subjects(ours: Floats, theirs: Floats) -> Estimate:
    """The geometric mean of the subjects' ratios of two losses, which are given as sums by subject and block of time.

    The interval is the paired t interval on the log ratios. A shock that subjects share moves all of their ratios
    alike, which their spread cannot show. So it is widened by their covariance, which the blocks do show. A single
    subject has only that part. A subject on which either loss is zero has no log ratio, and is left out.
    """
    has_ratio = (ours.sum(axis=1) > 0) & (theirs.sum(axis=1) > 0)
    if not has_ratio.any():
        return Estimate(0.0 if theirs.any() and not ours.any() else math.nan)
    ours, theirs = ours[has_ratio], theirs[has_ratio]
    logs = np.log(ours.sum(axis=1)) - np.log(theirs.sum(axis=1))
    between = _margin(pd.Series(logs).sem(), len(logs) - 1) if len(logs) > 1 else 0.0
    margin = math.hypot(between, _shared_margin(ours, theirs, logs - logs.mean()))
    with np.errstate(over="ignore"):
        return Estimate(*np.exp(logs.mean() + np.array([0, -margin, margin])).tolist())


def _shared_margin(ours: Floats, theirs: Floats, deviations: Floats) -> float:
    ours, theirs = ours / ours.sum(axis=1, keepdims=True), theirs / theirs.sum(axis=1, keepdims=True)
    shares, count = (ours + theirs) / 2, len(ours)
    if np.count_nonzero(shares.sum(axis=0)) < 2:
        return math.nan
    # How far each block pulls each subject's log ratio. A block that makes much of the sum hides its own pull.
    pulls = (ours - theirs) / np.sqrt(np.maximum(1 - shares, 1e-12)) + deviations[:, None] * shares
    own, together = (pulls**2).sum(), (pulls.sum(axis=0) ** 2).sum()
    covariance = own if count == 1 else (together - own) / (count * (count - 1))
    blocks_that_count = 1 / (shares.mean(axis=0) ** 2).sum()
    return _margin(math.sqrt(max(covariance, 0)), max(blocks_that_count - 1, 1))


def _margin(standard_error: float, degrees_of_freedom: float) -> float:
    return float(stdtrit(degrees_of_freedom, 0.975) * standard_error) if degrees_of_freedom > 0 else math.nan
