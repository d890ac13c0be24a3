"""The probability of an episode: a pooled logistic regression, with an intercept that each subject learns."""

import math
from typing import NamedTuple

import numpy as np

from posl_models.candidates import Candidates
from posl_models.core.compiled import Floats, Ints, kernel
from posl_models.core.delay import Delay, keep, recall
from posl_models.core.layout import Layout, Rows
from posl_models.episodes.calibration import APPROACH_LOG_ODDS, Episode, allowing_for_noise, learn_slope, tempered
from posl_models.episodes.tracker import Course, Tracker
from posl_models.features.signs import AT_RISK, PHASES, SIGNS, default_weights
from posl_models.features.subjects import APPROACHING
from posl_schemas.settings import Settings

# Pooled and default weights count for this much information. It is high, since outcomes overlap and say little each.
_TRUST_IN_POOLED, _TRUST_IN_DEFAULT = 200.0, 25.0
_MEMORY = 0.5 ** (1 / 2000)
BLIND_AGE = 2  # From so many steps with no usable target on, a low risk would only describe the past.


class Outlook(NamedTuple):
    """By row. The last two are those of its `Course`."""

    p_episode: Floats
    phases: Ints
    unsafe_steps: Ints

    @classmethod
    def unknown(cls, rows: int) -> "Outlook":
        return cls(np.full(rows, np.nan), np.full(rows, AT_RISK), np.zeros(rows, np.int64))


class _Regression(NamedTuple):
    weights: Floats
    trust: float
    intercepts: int  # Where the subject's own lie in its state, and likewise its slope.
    slope: int
    is_calibrated: bool
    episode: Episode


class EpisodeRisk:
    def __init__(self, settings: Settings, layout: Layout) -> None:
        self._tracker, rule = Tracker(settings, layout), settings.episodes
        name = f"episode risk {self._tracker.name} within {rule.within}"
        intercepts = layout.block(name, len(PHASES), ["intercept", "information"]).start
        slope = layout.block(f"{name} slope", ["log", "information"]).start
        self._delay = Delay.of(layout, name, self._tracker.wait, ["probability", "phase"])
        episode = Episode(rule.lasts, rule.within)
        self._default = _Regression(default_weights(), _TRUST_IN_DEFAULT, intercepts, slope, rule.calibrate, episode)

    def run(self, rows: Rows, batch: Candidates) -> Outlook:
        """A learner that sent no signs gets no probability."""
        signs = batch.signs if batch.signs.shape[1] else np.full((len(batch), len(SIGNS)), np.nan)
        course, regression = self._tracker.run(rows, batch.outcomes, batch.level, signs), self._default
        if batch.episode_weights.size:
            regression = regression._replace(weights=batch.episode_weights, trust=_TRUST_IN_POOLED)
        probabilities = _probabilities(rows, self._delay, regression, course, batch.outcomes, batch.flags)
        return Outlook(probabilities, course.phases, course.unsafe_steps)


@kernel
def _probabilities(
    rows: Rows, delay: Delay, regression: _Regression, course: Course, outcomes: Floats, flags: Ints
) -> Floats:
    probabilities, said, weights = np.empty(len(outcomes)), np.empty(2), regression.weights
    for i, step in enumerate(rows.steps):
        state, phase, is_read = rows.states[rows.slots[i]], course.phases[i], not math.isnan(outcomes[i])
        slope = state[regression.slope : regression.slope + 2]
        recall(state, delay, step, said)
        if is_read and 0 <= said[0] <= 1 and 0 <= said[1] < len(weights):
            at, began = regression.intercepts + 2 * int(said[1]), course.onsets[i] > step - delay.horizon
            state[at + 1] = _MEMORY * state[at + 1] + said[0] * (1 - said[0])
            state[at] += (began - said[0]) / (regression.trust + state[at + 1])  # A Newton step on the log loss.
            if regression.is_calibrated and said[1] == AT_RISK:
                learn_slope(slope, said[0], began)
        logit = state[regression.intercepts + 2 * phase]
        for j in range(weights.shape[1]):
            logit += weights[phase, j] * course.terms[i, j]
        if regression.is_calibrated and phase == AT_RISK:
            logit = tempered(logit + APPROACH_LOG_ODDS * (flags[i] & APPROACHING > 0), slope)
        probabilities[i] = 1 / (1 + math.exp(-logit))
        if regression.is_calibrated:
            probabilities[i] = allowing_for_noise(probabilities[i], course.terms[i], regression.episode)
        said[0], said[1] = probabilities[i] if is_read else np.nan, phase
        keep(state, delay, step, said)
    return probabilities
