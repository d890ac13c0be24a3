"""How sure a forecast is: an interval that is calibrated online, and the chance of falling below the threshold.

Both come from one distribution: Student's t with four degrees of freedom, with a width of its own on each side.
A width blends the pooled model's quantile with the subject's recent errors, and is then stretched by adaptive
conformal inference: up after each miss on that side, and a little down after each hit. So each tail's long-run share
of misses comes to its target, for every subject and whatever the data.
"""

import math
from typing import NamedTuple

from posl_models.candidates import POOLED_LOWER, POOLED_UPPER, QUANTILES
from posl_models.core.batch import Batch, lines_of, state_of
from posl_models.core.compiled import Floats, Ints, kernel
from posl_models.core.delay import Delay
from posl_models.core.layout import Layout
from posl_models.ensemble.published import FORECAST, LOWER, P_BELOW, UPPER
from posl_schemas.settings import Settings

FAST_DECAY, SLOW_DECAY = 0.9, 0.995
POOLED_SHARE = 0.75
FIRST_RATE, LAST_RATE = 0.15, 0.015  # A new subject is calibrated quickly, and a long stay steadily.
MAX_STRETCH = 3.0  # As a logarithm. Unbounded, a day of a stuck line would leave no interval for the day after.
SKEW = 0.15  # The median lies this share of the two widths' difference from the mean, away from the longer tail.

# The state: running means of the absolute error, their count, and the two stretches.
_STATE = _FAST, _SLOW, _COUNT, _BELOW, _ABOVE = range(5)


@kernel
def t4_cdf(t: float) -> float:
    x = t / math.sqrt(4 + t * t)
    return 0.5 + x * (3 - x * x) / 4


def t4_quantile(p: float) -> float:
    """
    >>> round(t4_quantile(0.95), 3), round(t4_cdf(t4_quantile(0.2)), 3)
    (2.132, 0.2)
    """
    root = math.sqrt(4 * p * (1 - p))
    return math.copysign(2 * math.sqrt(max(math.cos(math.acos(root) / 3) / root - 1, 0)), p - 0.5)


class _Rule(NamedTuple):
    miss: float  # The share of outcomes that should fall beyond each end.
    reach: float  # In widths, from the forecast to an end.
    pooled_reach: float  # The same to a pooled quantile.
    threshold: float
    low: float
    high: float


class Calibrator:
    """The forecast and its interval are in the columns from `said` on, and the model's quantiles after `given`."""

    def __init__(self, settings: Settings, layout: Layout, delay: Delay, said: int, given: int) -> None:
        self._blocks, self._said, self._given = layout.blocks(delay.keys("interval"), len(_STATE)), said, given
        low, high = settings.ranges[settings.target]
        miss = (1 - settings.coverage) / 2
        self._rule = _Rule(
            miss=miss,
            reach=t4_quantile(1 - miss),
            pooled_reach=t4_quantile(QUANTILES["upper"]),
            threshold=math.nan if settings.threshold is None else float(settings.threshold),
            low=float(low),
            high=float(high),
        )

    def run(self, batch: Batch) -> None:
        _calibrate(batch, self._blocks, self._rule, self._said, self._given)


@kernel
def _calibrate(batch: Batch, blocks: Ints, rule: _Rule, said: int, given: int) -> None:
    for cell in batch.cells:
        (now, then), state = lines_of(batch, cell), state_of(batch, cell, blocks)
        if not math.isnan(then[said + FORECAST] + cell.outcome):
            _learn(state, cell.outcome, then[said:], rule.miss)

        # The mean absolute value of this distribution is 1, so a mean absolute error is its width.
        own = (state[_FAST] + state[_SLOW] + cell.scale) / 3 if state[_COUNT] else cell.scale * cell.horizon**0.25
        forecast = now[said + FORECAST]
        pooled_lower, pooled_upper = cell.level + now[given + POOLED_LOWER], cell.level + now[given + POOLED_UPPER]
        below = _width(own, (forecast - pooled_lower) / rule.pooled_reach) * math.exp(state[_BELOW])
        above = _width(own, (pooled_upper - forecast) / rule.pooled_reach) * math.exp(state[_ABOVE])
        lower, upper = forecast - rule.reach * below, forecast + rule.reach * above

        median = forecast - SKEW * rule.reach * (above - below)
        median = min(max(median, (lower + forecast) / 2), (upper + forecast) / 2)
        side = median - lower if rule.threshold < median else upper - median
        now[said + LOWER], now[said + UPPER] = max(lower, rule.low), min(upper, rule.high)
        now[P_BELOW] = t4_cdf(rule.reach * (rule.threshold - median) / max(side, 1e-30))


@kernel
def _width(own: float, pooled: float) -> float:
    return POOLED_SHARE * max(pooled, 0.0) + (1 - POOLED_SHARE) * own if math.isfinite(pooled) else own


@kernel
def _learn(state: Floats, outcome: float, interval: Floats, miss: float) -> None:
    error = abs(outcome - interval[FORECAST])
    state[_COUNT] += 1
    state[_FAST] += max(1 - FAST_DECAY, 1 / state[_COUNT]) * (error - state[_FAST])
    state[_SLOW] += max(1 - SLOW_DECAY, 1 / state[_COUNT]) * (error - state[_SLOW])
    rate = max(FIRST_RATE / math.sqrt(1 + state[_COUNT] / 30), LAST_RATE)
    for side, missed in (_BELOW, outcome < interval[LOWER]), (_ABOVE, outcome > interval[UPPER]):
        state[side] = min(max(state[side] + rate * (missed - miss), -MAX_STRETCH), MAX_STRETCH)
