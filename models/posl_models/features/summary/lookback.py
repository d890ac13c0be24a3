"""Lags and windows of the target. Its recent values lie in a ring, step `t` at `t % len(ring)`, with NaN for a gap."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from posl_models.core.batch import Batch
from posl_models.core.compiled import Floats, Ints, kernel
from posl_models.core.layout import Block, Layout
from posl_models.features.summary.columns import LEVEL, SCALE, Columns
from posl_models.features.summary.running import distance

_EXTREMES = ("min", "max", "spread")
_MIN, _MAX, _SPREAD = map(_EXTREMES.index, ("min", "max", "spread"))


class Lookback(NamedTuple):
    """The lags and the windows, both rising, and their columns."""

    lags: Ints
    windows: Ints
    first_lag: int
    first_median: int
    extremes: Ints  # For each window, the first column of its `_EXTREMES`, or -1 if it has only a median.

    @classmethod
    def of(
        cls, columns: Columns, lags: Sequence[int], windows: Sequence[int], with_extremes: Sequence[int]
    ) -> "Lookback":
        first_lag = columns.add(f"lag_{lag}" for lag in lags)
        first_median = columns.add(f"median_{width}" for width in windows)
        extremes = [
            columns.add(f"{name}_{width}" for name in _EXTREMES) if width in with_extremes else -1 for width in windows
        ]
        return cls(np.array(lags, "i8"), np.array(windows, "i8"), first_lag, first_median, np.array(extremes, "i8"))


class FurtherPast:
    def __init__(self, layout: Layout, columns: Columns, lags: Sequence[int], windows: Sequence[int]) -> None:
        self._lookback = Lookback.of(columns, lags, windows, windows)
        # The last step, plus one, and then the ring.
        self._block = layout.block("further past", 1 + max([*lags, *windows]) + 1)

    def fill(self, batch: Batch, readings: Floats) -> None:
        _follow(batch, self._block, self._lookback, readings)


@kernel
def remember(ring: Floats, previous: int, step: int, value: float) -> None:
    """`previous` is the step that the ring last took in, or -1."""
    first = previous + 1 if previous >= 0 else step - len(ring)
    for missed in range(max(first, step - len(ring)), step):
        ring[missed % len(ring)] = np.nan
    if step > previous - len(ring):
        ring[step % len(ring)] = value


@kernel
def look_back(ring: Floats, step: int, lookback: Lookback, ordered: Floats, z: Floats) -> None:
    """`z` has its level and scale already. `ordered` is room to sort the ring in."""
    now, last, scale = step % len(ring), z[LEVEL], z[SCALE]
    for j, lag in enumerate(lookback.lags):
        z[lookback.first_lag + j] = distance(ring[now - lag], last, scale)
    # One insertion sort, from the newest value back, passes through every window's order.
    count, back = 0, 0
    for j, width in enumerate(lookback.windows):
        while back < width:
            if not math.isnan(ring[now - back]):
                _insert(ordered, count, ring[now - back])
                count += 1
            back += 1
        if count:
            z[lookback.first_median + j] = distance((ordered[(count - 1) // 2] + ordered[count // 2]) / 2, last, scale)
            first = lookback.extremes[j]
            if first >= 0:
                z[first + _MIN] = distance(ordered[0], last, scale)
                z[first + _MAX] = distance(ordered[count - 1], last, scale)
                z[first + _SPREAD] = distance(ordered[3 * count // 4], ordered[count // 4], scale)


@kernel
def _insert(ordered: Floats, count: int, value: float) -> None:
    at = count
    while at > 0 and ordered[at - 1] > value:
        ordered[at] = ordered[at - 1]
        at -= 1
    ordered[at] = value


@kernel
def _follow(batch: Batch, block: Block, lookback: Lookback, readings: Floats) -> None:
    ordered = np.empty(block.stop - block.start)
    for i, row in enumerate(batch.rows):
        state, step = batch.states[batch.slots[i], block.start : block.stop], row.step
        remember(state[1:], int(state[0]) - 1, step, readings[i, 0])
        state[0] = max(state[0], step + 1)
        look_back(state[1:], step, lookback, ordered, batch.z[i])
