"""How sure a forecast is: an interval that is calibrated online, and the chance of falling below the threshold.

Both come from one distribution: Student's t with four degrees of freedom, with a width of its own on each side.
A width blends the pooled model's quantile with the subject's recent errors, and is then stretched by adaptive
conformal inference: up after each miss on that side, and a little down after each hit. So each tail's long-run share
of misses comes to its target, for every subject and whatever the data.

At a far horizon, outcomes come late and in runs. So under `prudent`, the subject's own width starts from how far it
wanders, and all is learned more slowly by as much as its errors overlap.
"""

import math
from typing import NamedTuple

from posl_models.candidates import POOLED_LOWER, POOLED_UPPER, QUANTILES
from posl_models.core.batch import Batch, lines_of, state_of
from posl_models.core.compiled import Floats, Ints, kernel
from posl_models.core.delay import Delay
from posl_models.core.layout import Layout
from posl_models.ensemble.published import FLOOR, FORECAST, LOWER, P_BELOW, UPPER
from posl_models.ensemble.wandering import EXPECTED, OVERLAP, Wandering
from posl_schemas.settings import Settings

FAST_DECAY, SLOW_DECAY = 0.9, 0.995
POOLED_SHARE = 0.75
FIRST_RATE, LAST_RATE = 0.15, 0.015  # A new subject is calibrated quickly, and a long stay steadily.
PRIOR_ERRORS = 3.0  # The error that is expected from short lags counts as this many that do not overlap.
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
    high: float
    is_prudent: bool


class _Places(NamedTuple):
    """The first of each group of columns."""

    said: int  # The forecast and its interval.
    given: int  # What the learner stage sent, with the model's quantiles.
    sparse: int  # See `Bounds`.
    wandering: int = -1
    widths: int = -1  # Below and above, before their stretch.


class Calibrator:
    """The forecast and its interval are in the columns from `said` on, and the model's quantiles after `given`."""

    def __init__(self, settings: Settings, layout: Layout, delay: Delay, said: int, given: int, sparse: int) -> None:
        self._blocks, self._at = layout.blocks(delay.keys("interval"), len(_STATE)), _Places(said, given, sparse)
        self._wandering = Wandering(layout, delay) if settings.prudent else None
        if self._wandering:
            widths = delay.waiting(delay.keys("widths"), ["below", "above"]).start
            self._at = self._at._replace(wandering=self._wandering.first, widths=widths)
        miss = (1 - settings.coverage) / 2
        self._rule = _Rule(
            miss=miss,
            reach=t4_quantile(1 - miss),
            pooled_reach=t4_quantile(QUANTILES["upper"]),
            high=float(settings.ranges[settings.target][1]),
            is_prudent=settings.prudent,
        )

    def run(self, batch: Batch) -> None:
        if self._wandering:
            self._wandering.run(batch)
        _calibrate(batch, self._blocks, self._rule, self._at)


@kernel
def _calibrate(batch: Batch, blocks: Ints, rule: _Rule, at: _Places) -> None:
    for cell in batch.cells:
        (now, then), state = lines_of(batch, cell), state_of(batch, cell, blocks)
        overlap = _overlap(state, now[at.wandering :], cell.scale) if rule.is_prudent else 1.0
        if not math.isnan(then[at.said + FORECAST] + cell.outcome):
            error = cell.outcome - then[at.said + FORECAST]
            _learn(state, error, _misses(state, cell.outcome, then, rule, at), overlap, rule.miss)

        # The mean absolute value of this distribution is 1, so a mean absolute error is its width.
        own = (state[_FAST] + state[_SLOW] + cell.scale * math.sqrt(overlap)) / 3
        if rule.is_prudent:
            own = _with_expected(own, state[_COUNT], now[at.wandering :])
        elif not state[_COUNT]:
            own = cell.scale * cell.horizon**0.25
        forecast, pooled = now[at.said + FORECAST], now[at.given :]
        below = _width(own, (forecast - (cell.level + pooled[POOLED_LOWER])) / rule.pooled_reach)
        above = _width(own, (cell.level + pooled[POOLED_UPPER] - forecast) / rule.pooled_reach)
        if rule.is_prudent:
            now[at.widths], now[at.widths + 1] = below, above
        below, above = below * math.exp(state[_BELOW]), above * math.exp(state[_ABOVE])
        if forecast < now[at.sparse]:
            below = max(below, 2 * forecast / rule.reach)  # Zero is the likeliest outcome, so it lies well inside.
        _publish(now, at.said, below, above, cell.threshold, rule)


@kernel
def _publish(now: Floats, said: int, below: float, above: float, threshold: float, rule: _Rule) -> None:
    forecast = now[said + FORECAST]
    lower, upper = forecast - rule.reach * below, forecast + rule.reach * above
    median = forecast - SKEW * rule.reach * (above - below)
    median = min(max(median, (lower + forecast) / 2), (upper + forecast) / 2)
    side = median - lower if threshold < median else upper - median
    now[said + LOWER], now[said + UPPER] = max(lower, now[FLOOR]), min(upper, rule.high)
    now[P_BELOW] = t4_cdf(rule.reach * (threshold - median) / max(side, 1e-30))
    if rule.is_prudent and not math.isnan(now[P_BELOW]) and not now[FLOOR] < threshold <= rule.high:
        now[P_BELOW] = threshold > rule.high


@kernel
def _with_expected(seen: float, count: float, wandering: Floats) -> float:
    """From the error that is expected to that which was seen, on a log scale: a season can put them far apart."""
    trust = count / (count + PRIOR_ERRORS * wandering[OVERLAP])
    return float(seen**trust * wandering[EXPECTED] ** (1 - trust))


@kernel
def _overlap(state: Floats, wandering: Floats, scale: float) -> float:
    """Errors that are smaller than expected have not piled up over as many steps.

    It goes by the slow mean alone. If it rose in a run of misses, they would count for less than the hits.
    """
    share = min(_with_expected(max(state[_SLOW], scale / 3), state[_COUNT], wandering) / wandering[EXPECTED], 1.0)
    return max(float(wandering[OVERLAP] * share**2), 1.0)


@kernel
def _width(own: float, pooled: float) -> float:
    return POOLED_SHARE * max(pooled, 0.0) + (1 - POOLED_SHARE) * own if math.isfinite(pooled) else own


@kernel
def _misses(state: Floats, outcome: float, then: Floats, rule: _Rule, at: _Places) -> tuple[bool, bool]:
    """By today's stretches. Those of a horizon ago would go on missing, and be corrected many times over."""
    if not rule.is_prudent or math.isnan(then[at.widths]):
        return outcome < then[at.said + LOWER], outcome > then[at.said + UPPER]
    error = (outcome - then[at.said + FORECAST]) / rule.reach
    return -error > then[at.widths] * math.exp(state[_BELOW]), error > then[at.widths + 1] * math.exp(state[_ABOVE])


@kernel
def _learn(state: Floats, error: float, misses: tuple[bool, bool], overlap: float, miss: float) -> None:
    state[_COUNT] += 1
    state[_FAST] += max((1 - FAST_DECAY) / overlap, 1 / state[_COUNT]) * (abs(error) - state[_FAST])
    state[_SLOW] += max(1 - SLOW_DECAY, 1 / state[_COUNT]) * (abs(error) - state[_SLOW])
    rate = max(FIRST_RATE / math.sqrt(1 + state[_COUNT] / overlap / 30), LAST_RATE) / overlap
    for side, missed in (_BELOW, misses[0]), (_ABOVE, misses[1]):
        state[side] = min(max(state[side] + rate * (missed - miss), -MAX_STRETCH), MAX_STRETCH)
