"""A distribution is its quantiles at `LEVELS`. Between and beyond them, it is straight on the scale of Student's t."""

import numpy as np

from posl_models.candidates import N_LEVELS
from posl_models.core.compiled import Floats, kernel
from posl_models.ensemble.uncertainty import t4_cdf, t4_quantile

LEVELS = np.array([0.025, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.975])
SCORES = np.array([t4_quantile(level) for level in LEVELS])
MEDIAN = N_LEVELS // 2


@kernel
def quantile_at(quantiles: Floats, score: float) -> float:
    """The quantile whose level has that `t4_quantile`."""
    j = 0
    while j < N_LEVELS - 2 and score > SCORES[j + 1]:
        j += 1
    share = (score - SCORES[j]) / (SCORES[j + 1] - SCORES[j])
    between = quantiles[j] + share * (quantiles[j + 1] - quantiles[j])
    return float(min(between, quantiles[j + 1]) if share <= 1 else between)  # Rounding must not cross the next one.


@kernel
def chance_below(quantiles: Floats, value: float) -> float:
    """
    >>> round(chance_below(SCORES, quantile_at(SCORES, t4_quantile(0.37))), 9)
    0.37
    """
    j = 0
    while j < N_LEVELS - 2 and value > quantiles[j + 1]:
        j += 1
    share = (value - quantiles[j]) / max(quantiles[j + 1] - quantiles[j], 1e-100)
    return t4_cdf(min(max(SCORES[j] + share * (SCORES[j + 1] - SCORES[j]), -1e6), 1e6))


# The mean is the area under the quantiles, to which each of them adds this share.
_SLICES = np.array([t4_quantile((at + 0.5) / 200) for at in range(200)])
_BELOW = (np.searchsorted(SCORES, _SLICES) - 1).clip(0, N_LEVELS - 2)
_ALONG = (_SLICES - SCORES[_BELOW]) / np.diff(SCORES)[_BELOW]
_SHARES = (np.bincount(_BELOW, 1 - _ALONG, N_LEVELS) + np.bincount(_BELOW + 1, _ALONG, N_LEVELS)) / len(_SLICES)


@kernel
def mean_of(quantiles: Floats, low: float, high: float) -> float:
    mean = 0.0
    for j in range(N_LEVELS):
        mean += _SHARES[j] * (min(max(quantiles[j], low), high) - quantiles[MEDIAN])
    return float(min(max(mean + quantiles[MEDIAN], low), high))


@kernel
def put_in_order(quantiles: Floats) -> None:
    for j in range(1, N_LEVELS):
        at, value = j, quantiles[j]
        while at and quantiles[at - 1] > value:
            quantiles[at], at = quantiles[at - 1], at - 1
        quantiles[at] = value
