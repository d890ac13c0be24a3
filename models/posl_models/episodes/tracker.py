"""Follows a subject's readings into and out of episodes: so many steps in a row beyond the threshold."""

import math
from typing import NamedTuple

import numpy as np

from posl_models.core.batch import Batch, Row
from posl_models.core.compiled import Floats, Ints, kernel
from posl_models.core.layout import Layout
from posl_models.features.signs import (
    AT_RISK,
    BEYOND,
    BEYOND_HALF_LIVES,
    EPISODE_HALF_LIVES,
    IN_EPISODE,
    SIGNS,
    TERMS,
    side,
)
from posl_schemas.settings import Settings

_HALF_LIVES = BEYOND_HALF_LIVES + EPISODE_HALF_LIVES
_N_BEYOND, _N_SIGNS, N_TERMS = len(BEYOND_HALF_LIVES), len(SIGNS), len(TERMS)
# Steps are stored plus one, so that zero means never.
_READ_AT, _RUN, _EPISODE_AT, _COUNT, _SHARES = range(5)


class Tracker(NamedTuple):
    side: float
    lasts: int
    within: int
    at: int  # Where its numbers lie in a subject's state, and likewise the step after the last safe reading.
    unsafe_from: int

    @classmethod
    def of(cls, settings: Settings, layout: Layout) -> "Tracker":
        at = layout.block(f"episodes {episode_name(settings)}", _SHARES + len(_HALF_LIVES)).start
        unsafe_from = layout.block(f"episodes {episode_name(settings)} unsafe from", 1).start
        rule = settings.episodes
        return cls(side(settings), rule.lasts, rule.within, at, unsafe_from)


def episode_name(settings: Settings) -> str:
    """For the names of blocks. What was learned of one kind of episode says nothing of another."""
    return f"{settings.episodes.lasts} {settings.episodes.direction} {float(settings.threshold or 0)!r}"


@kernel
def wait_of(tracker: Tracker) -> int:
    """The steps until it is known whether an episode began in time."""
    return tracker.within + tracker.lasts - 1


@kernel
def track(tracker: Tracker, state: Floats, row: Row, z: Floats, terms: Floats) -> tuple[int, int, int]:
    """Take in a row, whose `z` ends with its signs, and fill in its terms.

    Returns its phase; the latest step from which the target is known to have stayed beyond for long enough, or -1;
    and the steps since the last reading on the safe side.
    """
    own, step, is_beyond = state[tracker.at :], row.step, tracker.side * (row.level - row.threshold) < 0
    if not math.isnan(row.outcome):
        _take(own, tracker, step, is_beyond)
    for j in range(_N_SIGNS):
        terms[j] = z[j - _N_SIGNS]
    for j in range(len(_HALF_LIVES)):
        terms[_N_SIGNS + j] = math.sqrt(own[_SHARES + j])
    terms[-2], terms[-1] = min(own[_RUN] / tracker.lasts, 1.0), 1.0
    if not (is_beyond or math.isnan(row.outcome)):
        state[tracker.unsafe_from] = step + 2
    elif not state[tracker.unsafe_from]:
        state[tracker.unsafe_from] = step + 1
    had_one = own[_EPISODE_AT] > 0
    is_recent = had_one and step + 1 - own[_EPISODE_AT] < 2 * tracker.lasts
    phase = IN_EPISODE if is_recent else BEYOND if is_beyond else AT_RISK
    return phase, int(own[_EPISODE_AT]) - tracker.lasts if had_one else -1, int(step + 2 - state[tracker.unsafe_from])


@kernel
def track_all(tracker: Tracker, batch: Batch) -> tuple[Floats, Ints, Ints]:
    """The terms, the phase and the latest onset of each row."""
    terms, course = np.empty((len(batch.rows), N_TERMS)), np.empty((2, len(batch.rows)), np.int64)
    for i, row in enumerate(batch.rows):
        course[0, i], course[1, i], _ = track(tracker, batch.states[batch.slots[i]], row, batch.z[i], terms[i])
    return terms, course[0], course[1]


@kernel
def _take(state: Floats, rule: Tracker, step: int, is_beyond: bool) -> None:
    state[_RUN] = 0 if not is_beyond else state[_RUN] + 1 if state[_READ_AT] == step else 1
    state[_READ_AT] = step + 1
    is_episode = state[_RUN] >= rule.lasts
    if is_episode:
        state[_EPISODE_AT] = step + 1
    state[_COUNT] += 1
    for j, half_life in enumerate(_HALF_LIVES):
        rate = max(math.log(2) / half_life, 1 / (state[_COUNT] + 10))  # Early on, a plain mean.
        state[_SHARES + j] += rate * ((is_beyond if j < _N_BEYOND else is_episode) - state[_SHARES + j])
