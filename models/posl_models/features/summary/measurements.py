"""The features of the other measured signals, each in its own scale."""

import math
from typing import NamedTuple

import numpy as np

from posl_models.core.batch import Batch
from posl_models.core.compiled import Floats, Ints, kernel
from posl_models.core.layout import Block, Layout
from posl_models.features.summary.columns import Columns
from posl_models.features.summary.running import (
    LAST,
    NOW,
    SCALE_HALF_LIFE,
    SEEN_AT,
    accumulate,
    begin,
    decay,
    distance,
    mean,
    usual_change,
)
from posl_schemas.settings import Settings

HALF_LIVES = (3.0, 30.0)
CARRY = 3  # For so many steps a reading stands in for missing ones.

_FEATURES = ("level", "lag_1", *(f"mean_{half_life:g}" for half_life in HALF_LIVES))
_Z_LEVEL, _Z_LAG, _Z_MEANS = map(_FEATURES.index, ("level", "lag_1", "mean_3"))
_WIDTH = len(_FEATURES)
# A signal's running values: its usual change, and its means.
_SCALE = LAST + 1
_MEANS = _SCALE + 2
_RUNNING = _MEANS + 2 * len(HALF_LIVES)


def other_measurements(settings: Settings) -> list[str]:
    """The signals beside the target, and those derived from the envelope and from linked subjects."""
    derived = ["envelope_width", "envelope_position"] if settings.envelope else []
    linked = ["linked", "linked_gap"] if settings.link_by else []
    return [*settings.measured[1:], *derived, *linked]


def envelope_columns(settings: Settings) -> Ints:
    """Where the envelope's low and high signals are among the readings. Empty if there is none."""
    return np.array([settings.measured.index(name) for name in settings.envelope or ()], np.int64)


class _Sources(NamedTuple):
    n_signals: int
    envelope: Ints
    linked: bool


class MeasurementFeatures:
    def __init__(self, settings: Settings, layout: Layout, columns: Columns) -> None:
        signals = other_measurements(settings)
        self._sources = _Sources(len(settings.measured), envelope_columns(settings), bool(settings.link_by))
        # Each has a copy of its running values from before the current step, to which a revision goes back.
        self._block = layout.block("signals", signals, 2 * _RUNNING)
        self._first = columns.add(f"{signal}.{feature}" for signal in signals for feature in _FEATURES)

    def fill(self, batch: Batch, readings: Floats) -> None:
        _follow(batch, self._block, self._sources, readings, self._first)


@kernel
def _others(readings: Floats, sources: _Sources) -> Floats:
    """The readings of the `other_measurements`."""
    n_signals, envelope, linked = sources
    others = np.empty((len(readings), n_signals - 1 + len(envelope) + 2 * linked))
    for i in range(len(readings)):
        for j in range(1, n_signals):
            others[i, j - 1] = readings[i, j]
        if len(envelope):
            low, high = readings[i, envelope[0]], readings[i, envelope[1]]
            width = high - low if high > low else np.nan
            position = (readings[i, 0] - low) / width
            others[i, n_signals - 1] = width
            others[i, n_signals] = position if math.isnan(position) else min(max(position, -1.0), 2.0)
        if linked:
            others[i, -2], others[i, -1] = readings[i, n_signals], readings[i, n_signals] - readings[i, 0]
    return others


@kernel
def _follow(batch: Batch, block: Block, sources: _Sources, readings: Floats, first_column: int) -> None:
    others = _others(readings, sources)
    for i, row in enumerate(batch.rows):
        state, step = batch.states[batch.slots[i], block.start : block.stop], row.step
        for j in range(others.shape[1]):
            own = state[2 * j * _RUNNING : 2 * (j + 1) * _RUNNING]
            if step + 1 >= own[NOW]:  # Else it is backfilled.
                begin(own[:_RUNNING], own[_RUNNING:], step)
                _follow_one(own, step, others[i, j], batch.z[i, first_column + j * _WIDTH :])


@kernel
def _follow_one(running: Floats, step: int, value: float, z: Floats) -> None:
    elapsed = step + 1 - running[SEEN_AT]
    previous = running[LAST] if running[SEEN_AT] > 0 else np.nan
    if not math.isnan(value):
        if not math.isnan(previous):
            change = abs(value - previous)
            if running[_SCALE] > 0:
                change = min(change, 6 * usual_change(running, _SCALE, previous))
            accumulate(running, _SCALE, decay(SCALE_HALF_LIFE, 1), change, 1.0)
        for j, half_life in enumerate(HALF_LIVES):
            accumulate(running, _MEANS + 2 * j, decay(half_life, elapsed), value, 1.0)
        running[SEEN_AT], running[LAST] = step + 1, value
    elif running[SEEN_AT] == 0 or elapsed > CARRY:
        return
    last = running[LAST]
    scale = usual_change(running, _SCALE, last)
    z[_Z_LEVEL] = last
    if elapsed == 1 and not math.isnan(value):
        z[_Z_LAG] = distance(previous, last, scale)
    for j in range(len(HALF_LIVES)):
        z[_Z_MEANS + j] = distance(mean(running, _MEANS + 2 * j), last, scale)
