"""Under the pinball loss the forecast is a quantile, which no blend of predicted means can be.

So the blend is shifted by a multiple of the interval's width. The multiple starts where the interval's distribution
has that quantile, and then follows the pinball loss's gradient: up after each outcome above the forecast, and down
after each below it.
"""

import math
from typing import NamedTuple

from posl_models.core.batch import Batch, lines_of, state_of
from posl_models.core.compiled import Ints, kernel
from posl_models.core.delay import Delay
from posl_models.core.layout import Layout
from posl_models.ensemble.published import FLOOR, FORECAST, LOWER, UPPER
from posl_models.ensemble.uncertainty import FIRST_RATE, LAST_RATE, t4_quantile
from posl_schemas.settings import Settings

MAX_CORRECTION = 10.0
_COUNT, _CORRECTION = range(2)


class _Rule(NamedTuple):
    quantile: float
    start: float  # In widths.
    widths: float  # In the interval.
    high: float


class QuantileShift:
    """Publishes what the columns from `blend` on say, shifted. An interval is widened where it would not hold that."""

    def __init__(self, settings: Settings, layout: Layout, delay: Delay, blend: int) -> None:
        quantile, self._blend = float(settings.risk.quantile), blend
        self._blocks = layout.blocks(delay.keys(f"quantile {settings.risk.quantile}"), ["count", "correction"])
        high = float(settings.ranges[settings.target][1])
        self._rule = _Rule(quantile, t4_quantile(quantile), 2 * t4_quantile((1 + settings.coverage) / 2), high)

    def run(self, batch: Batch) -> None:
        _shift(batch, self._blocks, self._rule, self._blend)


@kernel
def _shift(batch: Batch, blocks: Ints, rule: _Rule, first: int) -> None:
    for cell in batch.cells:
        (now, then), own = lines_of(batch, cell), state_of(batch, cell, blocks)
        if not math.isnan(then[FORECAST] + cell.outcome):
            own[_COUNT] += 1
            rate = 2 * max(FIRST_RATE / math.sqrt(1 + own[_COUNT] / 30), LAST_RATE)
            moved = own[_CORRECTION] + rate * (rule.quantile - (cell.outcome <= then[FORECAST]))
            own[_CORRECTION] = min(max(moved, -MAX_CORRECTION), MAX_CORRECTION)
        blend = now[first:]
        width = (blend[UPPER] - blend[LOWER]) / rule.widths
        now[FORECAST] = min(max(blend[FORECAST] + width * (rule.start + own[_CORRECTION]), now[FLOOR]), rule.high)
        now[LOWER], now[UPPER] = min(blend[LOWER], now[FORECAST]), max(blend[UPPER], now[FORECAST])
