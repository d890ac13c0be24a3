"""The least that a forecast may say: the low end of the target's range, or zero for a subject never seen below it."""

import math

import numpy as np

from posl_models.core.batch import NOT_ASKED, Batch
from posl_models.core.compiled import kernel
from posl_models.core.delay import Delay
from posl_models.core.layout import Layout
from posl_models.ensemble.published import FLOOR
from posl_schemas.settings import Settings

MEMORY = 0.99
# The state: whether a reading has been negative; fading counts of the zeros and the other readings; and their total.
_STATE = _WAS_NEGATIVE, _ZEROS, _OTHERS, _TOTAL = range(4)


class Bounds:
    """Fills in `FLOOR`, and the column `sparse`: where most readings are zero, the mean of the others, or else NaN."""

    def __init__(self, settings: Settings, layout: Layout, delay: Delay) -> None:
        low, high = settings.ranges[settings.target]
        self._low, self.sparse = float(low), delay.columns(1).start
        self._at = layout.block("bounds", len(_STATE)).start if settings.prudent and low <= 0 < high else None

    def run(self, batch: Batch) -> None:
        if self._at is None:
            batch.table[:, FLOOR] = self._low
        else:
            _follow(batch, self._at, self._low, self.sparse)


@kernel
def _follow(batch: Batch, at: int, low: float, sparse: int) -> None:
    floors, usual = np.empty(len(batch.rows)), np.empty(len(batch.rows))
    for i, row in enumerate(batch.rows):
        state = batch.states[batch.slots[i], at:]
        if row.outcome < 0 or row.level < 0:
            state[_WAS_NEGATIVE] = 1.0
        if not (row.flags & NOT_ASKED or math.isnan(row.outcome)):
            state[_ZEROS] = MEMORY * state[_ZEROS] + (row.outcome == 0)
            state[_OTHERS] = MEMORY * state[_OTHERS] + (row.outcome != 0)
            state[_TOTAL] = MEMORY * state[_TOTAL] + row.outcome
        floors[i], usual[i] = low if state[_WAS_NEGATIVE] else 0.0, np.nan
        if not state[_WAS_NEGATIVE] and state[_ZEROS] > state[_OTHERS]:
            usual[i] = state[_TOTAL] / state[_OTHERS] if state[_OTHERS] else math.inf
    for cell in batch.cells:
        batch.table[cell.now, FLOOR], batch.table[cell.now, sparse] = floors[cell.row], usual[cell.row]
