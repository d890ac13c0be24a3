"""The features of the target's own past. They also give a row its outcome, level, scale and age."""

import math
from typing import NamedTuple

import numpy as np

from posl_models.core.batch import Batch
from posl_models.core.compiled import Floats, kernel
from posl_models.core.layout import Block, Layout
from posl_models.features.summary.columns import AGE, LEVEL, RELATIVE_SCALE, SCALE, STEP, STUCK, Columns
from posl_models.features.summary.lookback import FurtherPast, Lookback, look_back, remember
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

LAGS = (1, 2, 3, 4, 5, 6, 8, 10, 15, 20, 30, 45, 60)
WINDOWS, WINDOWS_WITH_EXTREMES = (3, 5, 9, 15, 30, 60), (15, 60)
MEAN_HALF_LIVES = (2.0, 5.0, 12.0, 30.0, 90.0, 240.0, 1000.0)
VOLATILITY_HALF_LIVES = (3.0, 15.0, 600.0)
PERSISTENCE_LAGS = (2, 5, 15)
HISTORY = 61

# The running values: for how long the target has not changed, and then the running means.
_RUN = LAST + 1
_SCALE = _RUN + 1
_MEANS = _SCALE + 2
_VOLATILITY = _MEANS + 2 * len(MEAN_HALF_LIVES)
_PERSISTENCE = _VOLATILITY + 2 * len(VOLATILITY_HALF_LIVES)
_SLOWEST_VOLATILITY = _PERSISTENCE - 2
_RUNNING = _PERSISTENCE + 2 * len(PERSISTENCE_LAGS)


class _Columns(NamedTuple):
    means: int
    volatilities: int
    persistence: int


class _Least(NamedTuple):
    """Floors under the scale: in the target's unit, and as a share of its mean change in the long run."""

    scale: float
    share: float


class TargetFeatures:
    def __init__(self, settings: Settings, layout: Layout, columns: Columns) -> None:
        self._least = _Least(
            1.0 if settings.risk.loss == "log" else float(settings.min_scale), float(settings.min_scale_share)
        )
        # The running values, their copy from before the current step, and the ring.
        self._block = layout.block(f"summary {settings.target}", 2 * _RUNNING + HISTORY)
        self._lookback = Lookback.of(columns, LAGS, WINDOWS, WINDOWS_WITH_EXTREMES)
        self._columns = _Columns(
            means=columns.add(f"mean_{half_life:g}" for half_life in MEAN_HALF_LIVES),
            volatilities=columns.add(f"volatility_{half_life:g}" for half_life in VOLATILITY_HALF_LIVES),
            persistence=columns.add(f"persistence_{lag}" for lag in PERSISTENCE_LAGS),
        )
        # The settings' own lags and windows have a ring of their own, so that a change of them loses nothing else.
        lags, windows = sorted({*settings.lags} - {*LAGS}), sorted({*settings.windows} - {*WINDOWS})
        self._further = FurtherPast(layout, columns, lags, windows) if lags or windows else None

    def last_value(self, state: Floats) -> float | None:
        running = state[self._block.start :]
        return running.item(LAST) if running[SEEN_AT] > 0 else None

    def fill(self, batch: Batch, readings: Floats) -> None:
        _follow(batch, self._block, self._lookback, self._columns, self._least, readings)
        if self._further:
            self._further.fill(batch, readings)


@kernel
def _follow(batch: Batch, block: Block, lookback: Lookback, at: _Columns, least: _Least, readings: Floats) -> None:
    ordered = np.empty(HISTORY)
    for i, row in enumerate(batch.rows):
        state, step, value = batch.states[batch.slots[i], block.start : block.stop], row.step, readings[i, 0]
        running, ring, row.outcome = state[:_RUNNING], state[2 * _RUNNING :], value
        remember(ring, int(running[NOW]) - 1, step, value)
        if step + 1 < running[NOW]:  # Backfilled. It moves the running values only if it is the newest reading.
            for each in running, state[_RUNNING : 2 * _RUNNING]:
                if step + 1 > each[SEEN_AT] and not math.isnan(value):
                    _update(each, ring, step, value, least)
            continue
        begin(running, state[_RUNNING : 2 * _RUNNING], step)
        if not math.isnan(value):
            _update(running, ring, step, value, least)
        if running[SEEN_AT] > 0:
            _describe(running, step, least, at, batch.z[i])
            look_back(ring, step, lookback, ordered, batch.z[i])
        row.level, row.scale, row.age = batch.z[i, LEVEL], batch.z[i, SCALE], batch.z[i, AGE]


@kernel
def _scale(running: Floats, least: _Least) -> float:
    """Jumps count for little in it, so without the share it would vanish in a series that is flat between its jumps."""
    long_run = running[_SLOWEST_VOLATILITY] / (running[_SLOWEST_VOLATILITY + 1] + 1)
    return usual_change(running, _SCALE, running[LAST], max(least.scale, least.share * long_run))


@kernel
def _update(running: Floats, ring: Floats, step: int, value: float, least: _Least) -> None:
    elapsed = step + 1 - running[SEEN_AT]
    for j, half_life in enumerate(MEAN_HALF_LIVES):
        accumulate(running, _MEANS + 2 * j, decay(half_life, elapsed), value, 1.0)
    if running[SEEN_AT] > 0:
        change = abs(value - running[LAST])
        scale = _scale(running, least)
        # One flush must not inflate the scale for hours.
        tamed = min(change, 6 * scale) if running[_SCALE] > 0 else change
        accumulate(running, _SCALE, decay(SCALE_HALF_LIFE, 1), tamed, 1.0)
        for j, half_life in enumerate(VOLATILITY_HALF_LIVES):
            accumulate(running, _VOLATILITY + 2 * j, decay(half_life, 1), change, 1.0)
        for j, lag in enumerate(PERSISTENCE_LAGS):
            moved = abs(distance(ring[(step - lag) % HISTORY], value, scale))
            if not math.isnan(moved):
                accumulate(running, _PERSISTENCE + 2 * j, decay(240.0, 1), min(moved, 8.0), min(change / scale, 8.0))
        running[_RUN] = running[_RUN] + 1 if change == 0 else 0
    running[SEEN_AT], running[LAST] = step + 1, value


@kernel
def _describe(running: Floats, step: int, least: _Least, at: _Columns, z: Floats) -> None:
    last = running[LAST]
    scale = _scale(running, least)
    z[LEVEL], z[SCALE], z[RELATIVE_SCALE] = last, scale, scale / (abs(last) + scale)
    z[AGE], z[STEP], z[STUCK] = step + 1 - running[SEEN_AT], step, running[_RUN]
    for j in range(len(MEAN_HALF_LIVES)):
        z[at.means + j] = distance(mean(running, _MEANS + 2 * j), last, scale)
    for j in range(len(VOLATILITY_HALF_LIVES)):
        z[at.volatilities + j] = distance(mean(running, _VOLATILITY + 2 * j), 0.0, scale)
    # How much further the subject moves in several steps than in one: near 1 for noise, more for drift.
    for j in range(len(PERSISTENCE_LAGS)):
        z[at.persistence + j] = (running[_PERSISTENCE + 2 * j] + 7.5) / (running[_PERSISTENCE + 2 * j + 1] + 5)
