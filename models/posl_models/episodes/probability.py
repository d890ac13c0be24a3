"""The probability of an episode: a pooled logistic regression, with an intercept that each subject learns."""

import math
from typing import NamedTuple

import numpy as np

from posl_models.core.batch import APPROACHING, NOT_ASKED, Batch, Records, Row
from posl_models.core.compiled import Floats, kernel
from posl_models.core.layout import Layout
from posl_models.episodes.calibration import APPROACH_LOG_ODDS, allowing_for_noise, learn_slope, tempered
from posl_models.episodes.reasons import SCATTER, largest, parts_of_risk
from posl_models.episodes.tracker import N_TERMS, Tracker, episode_name, track, wait_of
from posl_models.features.signs import AT_RISK, PHASES, default_weights
from posl_schemas.settings import Settings

# Pooled and default weights count for this much information. It is high, since outcomes overlap and say little each.
_TRUST_IN_POOLED, _TRUST_IN_DEFAULT = 200.0, 25.0
_MEMORY = 0.5 ** (1 / 2000)
_WAITING = ("#", "probability", "phase")  # The first is the step at which it is known whether an episode began.


class _Own(NamedTuple):
    """Where a subject's own numbers lie in its state."""

    intercepts: int
    slope: int
    waiting: int
    is_calibrated: bool
    notable: float  # The least risk that is explained: one that keeps a warning on.


class EpisodeRisk:
    def __init__(self, settings: Settings, layout: Layout) -> None:
        self._tracker, self._default = Tracker.of(settings, layout), default_weights()
        name = f"episode risk {episode_name(settings)} within {settings.episodes.within}"
        self._own = _Own(
            intercepts=layout.block(name, len(PHASES), ["intercept", "information"]).start,
            slope=layout.block(f"{name} slope", ["log", "information"]).start,
            waiting=layout.block(f"{name} waiting", wait_of(self._tracker), _WAITING).start,
            is_calibrated=settings.episodes.calibrate,
            notable=settings.episodes.raise_at / 2,
        )

    def run(self, batch: Batch, pooled: Floats, outlooks: Records) -> None:
        """Fill in each row's probability with its reasons, its phase, and its steps since a safe reading.

        Its Z ends with its signs.
        """
        weights, trust = (pooled, _TRUST_IN_POOLED) if pooled.size else (self._default, _TRUST_IN_DEFAULT)
        _assess(batch, self._tracker, self._own, weights, trust, outlooks)


@kernel
def _assess(batch: Batch, tracker: Tracker, own: _Own, weights: Floats, trust: float, outlooks: Records) -> None:
    terms, wait = np.empty(N_TERMS), wait_of(tracker)
    for i, row in enumerate(batch.rows):
        if row.flags & NOT_ASKED:
            continue
        state = batch.states[batch.slots[i]]
        phase, onset, unsafe_steps = track(tracker, state, row, batch.z[i], terms)
        said = state[own.waiting + row.step % wait * len(_WAITING) :]
        if (
            said[0] == row.step > 0
            and not math.isnan(row.outcome)
            and 0 <= said[1] <= 1
            and 0 <= said[2] < len(weights)
        ):
            _learn(state, own, said[1], int(said[2]), onset > row.step - wait, trust)
        probability = _probability(state, own, row, phase, weights[phase], terms)
        if own.is_calibrated:
            probability = allowing_for_noise(probability, terms, tracker.lasts, tracker.within)
        if probability >= own.notable:
            by_chance = allowing_for_noise(0.0, terms, tracker.lasts, tracker.within) if own.is_calibrated else 0.0
            parts = parts_of_risk(weights[phase], terms, state[own.intercepts + 2 * phase])
            outlooks[i].why = SCATTER if by_chance > probability / 2 else largest(parts)
        said[0], said[1], said[2] = row.step + wait, np.nan if math.isnan(row.outcome) else probability, phase
        outlooks[i].p_episode, outlooks[i].phase, outlooks[i].unsafe_steps = probability, phase, unsafe_steps


@kernel
def _learn(state: Floats, own: _Own, said: float, phase: int, began: bool, trust: float) -> None:
    at = own.intercepts + 2 * phase
    state[at + 1] = _MEMORY * state[at + 1] + said * (1 - said)
    state[at] += (began - said) / (trust + state[at + 1])  # A Newton step on the log loss.
    if own.is_calibrated and phase == AT_RISK:
        learn_slope(state[own.slope :], said, began)


@kernel
def _probability(state: Floats, own: _Own, row: Row, phase: int, weights: Floats, terms: Floats) -> float:
    logit = state[own.intercepts + 2 * phase]
    for j in range(len(weights)):
        logit += weights[j] * terms[j]
    if own.is_calibrated and phase == AT_RISK:
        logit = tempered(logit + APPROACH_LOG_ODDS * (row.flags & APPROACHING > 0), state[own.slope :])
    return 1 / (1 + math.exp(-logit))
