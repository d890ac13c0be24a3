"""Follows a subject's readings into and out of episodes: so many steps in a row beyond the threshold."""

import math
from typing import NamedTuple

import numpy as np

from posl_models.core.compiled import Floats, Ints, kernel
from posl_models.core.layout import Block, Layout, Rows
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
_N_BEYOND, _N_SIGNS, _N_TERMS = len(BEYOND_HALF_LIVES), len(SIGNS), len(TERMS)
# Steps are stored plus one, so that zero means never.
_READ_AT, _RUN, _EPISODE_AT, _COUNT, _SHARES = range(5)


class _Rule(NamedTuple):
    threshold: float
    side: float
    lasts: int


class Course(NamedTuple):
    terms: Floats
    phases: Ints
    onsets: Ints  # The latest step from which the target is known to have stayed beyond for long enough, or -1.
    unsafe_steps: Ints  # Since the last reading on the safe side.


class Tracker:
    def __init__(self, settings: Settings, layout: Layout) -> None:
        episodes = settings.episodes
        self._rule = _Rule(float(settings.threshold or 0), side(settings), episodes.lasts)
        # What was learned of one kind of episode says nothing of another.
        self.name = f"{episodes.lasts} {episodes.direction} {self._rule.threshold!r}"
        self.wait = episodes.within + episodes.lasts - 1  # The steps until it is known whether one began in time.
        self._block = layout.block(f"episodes {self.name}", _SHARES + len(_HALF_LIVES))
        self._unsafe_from = layout.block(f"episodes {self.name} unsafe from", 1).start

    def run(self, rows: Rows, outcomes: Floats, levels: Floats, signs: Floats) -> Course:
        course = Course(np.ones((len(signs), _N_TERMS)), *np.empty((3, len(signs)), np.int64))
        course.terms[:, :_N_SIGNS] = signs
        _track(rows, self._block, self._unsafe_from, self._rule, outcomes, levels, course)
        return course


@kernel
def _track(
    rows: Rows, block: Block, unsafe_from: int, rule: _Rule, outcomes: Floats, levels: Floats, course: Course
) -> None:
    for i, step in enumerate(rows.steps):
        state = rows.states[rows.slots[i], block.start : block.stop]
        is_beyond = rule.side * (levels[i] - rule.threshold) < 0
        if not math.isnan(outcomes[i]):
            _take(state, rule, step, is_beyond)
        for j in range(len(_HALF_LIVES)):
            course.terms[i, _N_SIGNS + j] = math.sqrt(state[_SHARES + j])
        course.terms[i, _N_TERMS - 2] = min(state[_RUN] / rule.lasts, 1.0)
        had_one = state[_EPISODE_AT] > 0
        is_recent = had_one and step + 1 - state[_EPISODE_AT] < 2 * rule.lasts
        course.phases[i] = IN_EPISODE if is_recent else BEYOND if is_beyond else AT_RISK
        course.onsets[i] = int(state[_EPISODE_AT]) - rule.lasts if had_one else -1
        whole = rows.states[rows.slots[i]]
        if not (is_beyond or math.isnan(outcomes[i])):
            whole[unsafe_from] = step + 2
        elif not whole[unsafe_from]:
            whole[unsafe_from] = step + 1
        course.unsafe_steps[i] = step + 2 - whole[unsafe_from]


@kernel
def _take(state: Floats, rule: _Rule, step: int, is_beyond: bool) -> None:
    state[_RUN] = 0 if not is_beyond else state[_RUN] + 1 if state[_READ_AT] == step else 1
    state[_READ_AT] = step + 1
    is_episode = state[_RUN] >= rule.lasts
    if is_episode:
        state[_EPISODE_AT] = step + 1
    state[_COUNT] += 1
    for j, half_life in enumerate(_HALF_LIVES):
        rate = max(math.log(2) / half_life, 1 / (state[_COUNT] + 10))  # Early on, a plain mean.
        state[_SHARES + j] += rate * ((is_beyond if j < _N_BEYOND else is_episode) - state[_SHARES + j])
