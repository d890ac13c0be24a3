"""The arithmetic that the features share. A running mean is two numbers in a state: a sum and its weight."""

import math

from posl_models.core.compiled import Floats, kernel

SCALE_HALF_LIFE = 90.0
LIMIT = 150.0  # No distance counts as more than this many scales.
# Every signal's running values begin with these: the present step and that of the last reading, each plus one so that
# zero means never, and the last reading.
NOW, SEEN_AT, LAST = range(3)


@kernel
def begin(running: Floats, before: Floats, step: int) -> None:
    """Note the running values before a new step, or go back to them to revise it."""
    source, copy = (before, running) if running[NOW] == step + 1 else (running, before)
    for j in range(len(source)):
        copy[j] = source[j]
    running[NOW] = step + 1


@kernel
def decay(half_life: float, elapsed: float) -> float:
    return math.exp(-math.log(2) * elapsed / half_life)


@kernel
def accumulate(state: Floats, at: int, fade: float, value: float, weight: float) -> None:
    state[at] = fade * state[at] + value
    state[at + 1] = fade * state[at + 1] + weight


@kernel
def mean(state: Floats, at: int) -> float:
    return state[at] / state[at + 1]


@kernel
def usual_change(state: Floats, at: int, level: float, least: float = 1e-12) -> float:
    """The scale. Until changes have been seen, a guess of 3% of the level stands in."""
    guess = 0.03 * abs(level) if level != 0 else 1.0
    if state[at] > 0:
        guess = min(guess, 10 * state[at] / state[at + 1])
    return max((state[at] + guess) / (state[at + 1] + 1), least)


@kernel
def distance(value: float, last: float, scale: float) -> float:
    scales = (value - last) / scale
    return scales if math.isnan(scales) else min(max(scales, -LIMIT), LIMIT)
