"""How far a subject wanders in a horizon, judged by shorter lags, whose changes are known long before any error is.

The mean change grows with the lag as a power: 0 for noise, and 1/2 for a random walk. That power is measured between
two lags and carried on to the horizon. It also tells for how many steps successive errors are much the same error.
"""

import math

import numpy as np

from posl_models.core.batch import NOT_ASKED, Batch
from posl_models.core.compiled import Floats, kernel
from posl_models.core.delay import Delay
from posl_models.core.layout import Layout
from posl_models.features.summary.lookback import remember
from posl_models.features.summary.running import accumulate

SHORT, LONG = 2, 12
LAGS = (1, SHORT, LONG)
MEMORY = 0.995
WALK = 0.5  # A random walk's power, which is assumed until the readings show a lower one.
# A forecast's mean error over the last value's. Noise can be averaged; on a walk, a forecast can only do worse.
ERROR_ON_NOISE, ERROR_ON_WALK = 0.7, 1.05

# The columns: the mean error to expect, and the number of successive errors that are worth one.
EXPECTED, OVERLAP = range(2)
# The state: the last step plus one, a running mean of the change for each lag, and the ring of readings.
_STEP, _CHANGES, _RING = 0, 1, 1 + 2 * len(LAGS)


class Wandering:
    """Fills in the columns from `first` on."""

    def __init__(self, layout: Layout, delay: Delay) -> None:
        self._block, self.first = layout.block("wandering", _RING + LONG + 1), delay.columns(2).start

    def run(self, batch: Batch) -> None:
        _follow(batch, *self._block, self.first)


@kernel
def _follow(batch: Batch, start: int, stop: int, first: int) -> None:
    changes = np.empty((len(batch.rows), len(LAGS)))
    for i, row in enumerate(batch.rows):
        if not row.flags & NOT_ASKED:
            state = batch.states[batch.slots[i], start:stop]
            _learn(state, row.step, row.outcome)
            _mean_changes(state, row.scale, changes[i])
    for cell in batch.cells:
        now, (one, short, long) = batch.table[cell.now, first:], changes[cell.row]
        power = min(max(math.log(long / short) / math.log(LONG / SHORT), 0.0), WALK)
        change = long * (cell.horizon / LONG) ** power
        now[EXPECTED] = change * (ERROR_ON_NOISE + (ERROR_ON_WALK - ERROR_ON_NOISE) * power / WALK)
        now[OVERLAP] = min(max((change / one) ** 2, 1.0), cell.horizon)


@kernel
def _learn(state: Floats, step: int, reading: float) -> None:
    ring = state[_RING:]
    remember(ring, int(state[_STEP]) - 1, step, reading)
    state[_STEP] = step + 1
    for j, lag in enumerate(LAGS):
        change = abs(reading - ring[(step - lag) % len(ring)])
        if not math.isnan(change):
            accumulate(state, _CHANGES + 2 * j, MEMORY, change, 1.0)


@kernel
def _mean_changes(state: Floats, scale: float, changes: Floats) -> None:
    """Each lag starts from what a random walk would make of the lag before, and the first from the scale."""
    for j, lag in enumerate(LAGS):
        guess, weight = (changes[j - 1] * (lag / LAGS[j - 1]) ** WALK, float(lag)) if j else (scale, 0.1)
        changes[j] = (state[_CHANGES + 2 * j] + weight * guess) / (state[_CHANGES + 2 * j + 1] + weight)
