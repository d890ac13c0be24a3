"""Why a warning stands, and which of the regression's terms raised the risk.

A row's reasons are the digits of one number, the chief one last, so that a row with none costs nothing.
"""

import functools
import math

import numpy as np

from posl_models.core.compiled import Floats, kernel
from posl_models.features.signs import TERMS

# Zero ends the digits. The rules of the alarm come first, and from `beyond` on the parts of the risk.
REASONS = (
    *("", "episode", "steady", "risk", "held", "unseen", "beyond", "close", "forecast", "was_closer", "nearing"),
    *("variation", "was_beyond", "had_episode", "prone", "scatter"),
)
EPISODE, STEADY, RISK, HELD, UNSEEN, IS_BEYOND, _CLOSE, _FORECAST, _WAS_CLOSER, _NEARING = range(1, 11)
_VARIATION, _WAS_BEYOND, _HAD_EPISODE, _PRONE, SCATTER = range(11, _BASE := len(REASONS))

_MOST_NAMED, _LEAST_LOG_ODDS = 3, 0.2
# The parts are measured from a calm subject: level at ten usual changes from the threshold, and never beyond it.
_CALM_MARGIN = math.asinh(10)
_CALM_REACH, _CALM_PERSISTENCE, _CALM_SWING = math.log(2), math.log(1.6), math.log(1.1)
_LEVEL, _AHEAD, _REACH, _ROOM, _MEANS, _PERSISTENCE, _SHARES, _EPISODES, _RUN = map(
    TERMS.index, ("level", "forecast", "reach", "room", "median_5", "persistence_15", "beyond_5", "episode_60", "run")
)


@functools.lru_cache(4096)
def named(digits: int) -> tuple[str, ...]:
    """
    >>> named(led_by(STEADY, led_by(IS_BEYOND, IS_BEYOND)))
    ('steady', 'beyond')
    """
    return tuple(dict.fromkeys([REASONS[digits % _BASE], *named(digits // _BASE)])) if digits else ()


@kernel
def led_by(reason: int, others: int) -> int:
    return others * _BASE + reason


@kernel
def parts_of_risk(weights: Floats, terms: Floats, own_intercept: float) -> Floats:
    """By reason, the log odds that it adds to a calm subject's. They sum to the whole difference.

    The margins move together, so no one's weight means anything alone. What they share is put down to the last value,
    and each answers only for how it differs from that.
    """
    parts, level = np.zeros(_BASE), terms[_LEVEL]
    shared = weights[_LEVEL] + weights[_AHEAD]
    parts[_FORECAST] = weights[_AHEAD] * (terms[_AHEAD] - level)
    if terms[_REACH] or terms[_ROOM]:  # Else there is no pooled quantile.
        shared += weights[_ROOM]
        parts[_FORECAST] += weights[_ROOM] * (terms[_ROOM] - level) + weights[_REACH] * (terms[_REACH] - _CALM_REACH)
    for j in range(_MEANS, _PERSISTENCE):
        shared += weights[j]
        parts[_WAS_CLOSER if terms[j] < level else _NEARING] += weights[j] * (terms[j] - level)
    parts[IS_BEYOND if level < 0 else _CLOSE if level < _CALM_MARGIN else 0] = shared * (level - _CALM_MARGIN)
    for j in range(_PERSISTENCE, _SHARES):
        parts[_VARIATION] += weights[j] * (terms[j] - (_CALM_PERSISTENCE if j == _PERSISTENCE else _CALM_SWING))
    for j in range(_SHARES, _RUN + 1):
        parts[_HAD_EPISODE if _EPISODES <= j < _RUN else _WAS_BEYOND] += weights[j] * terms[j]
    parts[_PRONE] = own_intercept
    return parts


@kernel
def largest(parts: Floats) -> int:
    """The reasons with the largest parts, as digits. It uses `parts` up."""
    digits, place = 0, 1
    for _ in range(_MOST_NAMED):
        best = 1
        for reason in range(2, _BASE):
            best = reason if parts[reason] > parts[best] else best
        if parts[best] >= _LEAST_LOG_ODDS:
            digits, place, parts[best] = digits + place * best, place * _BASE, 0.0
    return digits
