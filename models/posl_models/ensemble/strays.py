"""Keeps a prediction that strays out of the blend, before its outcome could tell.

A prediction strays by as much as it lies outside the range of all the others. Each candidate has a reach: the furthest
that it has strayed and been right, which is to be nearer the outcome than the others' nearest. One that strays by more
than a margin and more than twice its reach abstains. So a candidate that knows better earns its freedom in a few steps.
"""

import math
from collections.abc import Sequence

import numpy as np

from posl_models.core.batch import Batch, lines_of, state_of
from posl_models.core.compiled import Floats, Ints, kernel
from posl_models.core.delay import Delay
from posl_models.core.layout import Layout

MEMORY = 0.5 ** (1 / 500)  # Of a reach. It also halves each time that the candidate strays far and is wrong.
_LEVEL, _MARGIN, _CANDIDATES = range(3)  # What waits for an outcome.


class Strays:
    """`margin` is in scales, and grows with the square root of the horizon."""

    def __init__(self, candidates: Sequence[str], margin: float, layout: Layout, delay: Delay, changes: int) -> None:
        keys = delay.keys("reach")
        self._reaches, self._margin, self._changes = layout.blocks(keys, candidates), float(margin), changes
        self._waiting = delay.waiting(keys, ["#level", "#margin", *candidates]).start

    def run(self, batch: Batch) -> None:
        """Turn the changes of those that stray into NaN."""
        _withhold(batch, self._reaches, self._margin, self._changes, self._waiting)


@kernel
def _withhold(batch: Batch, reaches: Ints, margin: float, changes: int, waiting: int) -> None:
    strays = np.empty(reaches[0, 1] - reaches[0, 0])
    for cell in batch.cells:
        (now, then), reach = lines_of(batch, cell), state_of(batch, cell, reaches)
        said, own = then[waiting : waiting + _CANDIDATES + len(reach)], now[waiting:]
        if not math.isnan(cell.outcome - said[_LEVEL]):
            _measure(said[_CANDIDATES:], strays)
            _learn(reach, said[_CANDIDATES:], strays, cell.outcome - said[_LEVEL], said[_MARGIN])
        own[_LEVEL], own[_MARGIN] = cell.level, margin * math.sqrt(cell.horizon) * cell.scale
        _measure(now[changes : changes + len(reach)], strays)
        for k in range(len(reach)):
            own[_CANDIDATES + k] = now[changes + k]
            if abs(strays[k]) > max(own[_MARGIN], 2 * reach[k]):
                now[changes + k] = np.nan


@kernel
def _measure(changes: Floats, strays: Floats) -> None:
    """Only the highest and the lowest can stray. Of fewer than three, nobody can tell which does."""
    highest, lowest, count = -1, -1, 0
    for k in range(len(changes)):
        strays[k] = 0.0
        if not math.isnan(changes[k]):
            highest = k if count == 0 or changes[k] > changes[highest] else highest
            lowest = k if count == 0 or changes[k] < changes[lowest] else lowest
            count += 1
    if count >= 3 and highest != lowest:
        strays[highest], strays[lowest] = math.inf, -math.inf
        for k in range(len(changes)):
            if k != highest and not math.isnan(changes[k]):
                strays[highest] = min(strays[highest], changes[highest] - changes[k])
            if k != lowest and not math.isnan(changes[k]):
                strays[lowest] = max(strays[lowest], changes[lowest] - changes[k])


@kernel
def _learn(reach: Floats, changes: Floats, strays: Floats, change: float, margin: float) -> None:
    for k in range(len(reach)):
        reach[k] *= MEMORY
        if abs(change - changes[k]) < abs(change - (changes[k] - strays[k])):
            reach[k] = max(reach[k], abs(strays[k]))
        elif abs(strays[k]) > margin:
            reach[k] /= 2
