"""How sure a forecast is: an interval that is calibrated online, and the chance of falling below the threshold."""

import math

import numpy as np

from posl_models.candidates import Candidates
from posl_models.compiled import Floats, Ints, kernel
from posl_models.layout import Layout, Rows
from posl_schemas.settings import Settings

FAST_DECAY, SLOW_DECAY = 0.9, 0.995
RATE = 0.02
_FAST, _SLOW, _COUNT, _STRETCH, _WAITING = range(5)


class Calibrator:
    def __init__(self, settings: Settings, layout: Layout, horizon: int) -> None:
        self._settings, self._horizon = settings, horizon
        self._block = layout.block(f"interval @{horizon}", _WAITING + 4 * horizon)

    def run(self, rows: Rows, batch: Candidates, forecast: Floats) -> Floats:
        """`lower`, `upper` and `p_below` for each row."""
        settings = self._settings
        result = np.empty((len(forecast), 3))
        threshold = math.nan if settings.threshold is None else settings.threshold
        _calibrate(
            *rows,
            *self._block,
            self._horizon,
            settings.coverage,
            threshold,
            forecast,
            batch.outcomes,
            batch.scale,
            result,
        )
        result[:, :2] = np.clip(result[:, :2], *settings.ranges[settings.target])
        return result


@kernel
def _calibrate(
    states: Floats, slots: Ints, steps: Ints, start: int, stop: int, horizon: int, coverage: float, threshold: float,
    forecast: Floats, outcomes: Floats, scale: Floats, result: Floats,
) -> None:  # fmt: skip
    for i in range(len(slots)):
        state = states[slots[i], start:stop]
        waiting = state[_WAITING + 4 * (steps[i] % horizon) :]
        if waiting[0] == steps[i] > 0 and not math.isnan(outcomes[i]):
            error = abs(outcomes[i] - waiting[1])
            state[_COUNT] += 1
            state[_FAST] += max(1 - FAST_DECAY, 1 / state[_COUNT]) * (error - state[_FAST])
            state[_SLOW] += max(1 - SLOW_DECAY, 1 / state[_COUNT]) * (error - state[_SLOW])
            missed = not waiting[2] <= outcomes[i] <= waiting[3]
            state[_STRETCH] = min(max(state[_STRETCH] + RATE * (missed - (1 - coverage)), -3.0), 3.0)
        spread = (state[_FAST] + state[_SLOW] + scale[i]) / 3
        half = spread * math.exp(state[_STRETCH]) * -math.log(1 - coverage)
        result[i, 0], result[i, 1] = forecast[i] - half, forecast[i] + half
        result[i, 2] = 1 / (1 + math.exp(1.7 * (forecast[i] - threshold) / spread))
        waiting[0], waiting[1], waiting[2], waiting[3] = steps[i] + horizon, forecast[i], result[i, 0], result[i, 1]
