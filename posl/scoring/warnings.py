"""How well episodes were foreseen: by the warnings, by their probability, and by the current value in its place.

One rule scores whatever is on or off at each step. While it is on, it counts as a new warning every `within` steps,
and each is true only if an episode begins in the `within` steps after it. So staying on is never free.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from posl.scoring.episodes import NO_ONSET, Unscored, mark_episodes, unscored
from posl.scoring.intervals import Estimate
from posl.scoring.jackknife import quotient
from posl.scoring.probabilities import Probabilities, score_probabilities
from posl.scoring.steps import thresholds_of
from posl_models.core.compiled import Flags, Floats, Ints, kernel
from posl_models.features.signs import side
from posl_schemas.settings import Settings

THRESHOLDS = (0.05, 0.1, 0.15, 0.2, 0.3, 0.5)
_LIMITS_TRIED = 1 - np.geomspace(1e-4, 1, 300)  # As quantiles, which lie closest where warnings are rare.


@dataclass(frozen=True)
class Warnings:
    count: int
    caught: Estimate  # The share of the scored episodes that had a warning in time.
    true: Estimate  # The share of the warnings.
    false_a_day: Estimate  # For each subject.
    time_under_warning: Estimate  # The share of the steps at risk.
    lead_seconds: float  # The median, from an episode's first warning to its onset.


class Compared(NamedTuple):
    """Warnings, and the limit on the current value that catches the most with no more false ones."""

    threshold: float | None  # Of `p_episode`. The published warnings have more to them than one.
    warnings: Warnings
    limit: float  # NaN if none does better than never warning.
    current_value: Warnings


@dataclass(frozen=True)
class Episodes:
    recorded: int
    scored: int
    subjects: int  # Those with a scored episode.
    unscored: Unscored
    p_episode: Probabilities | None
    published: Compared
    by_threshold: list[Compared]
    always_on: Warnings


def score_episodes(steps: pd.DataFrame, settings: Settings) -> Episodes | None:
    """`steps` are one horizon's, from `replay`. With no threshold, there is no score."""
    if settings.threshold is None:
        return None
    marked = mark_episodes(steps, settings)
    cases, rule, towards = marked[marked["at_risk"]], _Rule(marked, settings), -side(settings)
    # A limit moves with a subject's own threshold, or it would be no fair rival.
    nearness = towards * (cases["observed"] - (thresholds_of(cases, settings.threshold) - settings.threshold))
    near = nearness.to_numpy()
    levels = np.unique(np.quantile(near, _LIMITS_TRIED, method="higher")) if len(near) else near
    limits = [(float(towards * level), rule.score(near >= level)) for level in [math.nan, *levels[::-1]]]

    def compared(threshold: float | None, is_on: pd.Series) -> Compared:
        ours = rule.score(is_on.to_numpy())
        as_quiet = [
            (limit, theirs) for limit, theirs in limits if not theirs.false_a_day.value > ours.false_a_day.value
        ]
        return Compared(threshold, ours, *max(as_quiet, key=lambda pair: pair[1].caught.value))

    thresholds = sorted({*THRESHOLDS, settings.episodes.raise_at})
    return Episodes(
        recorded=int(marked["begins"].sum()),
        scored=int(rule.episodes.sum()),
        subjects=int(np.count_nonzero(rule.episodes)),
        unscored=unscored(marked),
        p_episode=score_probabilities(cases["subject_id"], cases["onset"] != NO_ONSET, cases["p_episode"], nearness),
        published=compared(None, cases["warned"]),
        by_threshold=[compared(threshold, cases["p_episode"] >= threshold) for threshold in thresholds],
        always_on=rule.score(np.ones(len(cases), bool)),
    )


class _Rule:
    def __init__(self, marked: pd.DataFrame, settings: Settings) -> None:
        self._within, self._step_seconds = settings.episodes.within, settings.step_seconds
        subjects, at_risk = pd.factorize(marked["subject_id"])[0], marked["at_risk"].to_numpy()
        # With no step at risk, the rate of false warnings is unknown, and not zero.
        self._days = np.bincount(subjects) * settings.step_seconds / 86_400 * at_risk.any()
        self._subjects = subjects[at_risk]
        self._keys, self._onsets = marked["key"].to_numpy()[at_risk], marked["onset"].to_numpy()[at_risk]
        every = np.arange(len(self._keys))
        self._steps, self.episodes = self._by_subject(every), self._by_subject(self._first_of_each_episode(every))

    def score(self, is_on: Flags) -> Warnings:
        """`is_on` goes by step at risk."""
        on = np.flatnonzero(is_on)
        warnings = on[_spaced(self._keys[on], self._within)]
        first = self._first_of_each_episode(warnings)
        leads = (self._onsets[first] - self._keys[first]) * self._step_seconds
        count, false = self._by_subject(warnings), self._by_subject(warnings[self._onsets[warnings] == NO_ONSET])
        return Warnings(
            count=len(warnings),
            caught=quotient(self._by_subject(first), self.episodes, "share"),
            true=quotient(count - false, count, "share"),
            false_a_day=quotient(false, self._days, "rate"),
            time_under_warning=quotient(self._by_subject(on), self._steps, "share"),
            lead_seconds=float(np.quantile(leads, 0.5, method="lower")) if len(leads) else math.nan,
        )

    def _first_of_each_episode(self, rows: Ints) -> Ints:
        in_time = rows[self._onsets[rows] != NO_ONSET]
        return in_time[np.unique(self._onsets[in_time], return_index=True)[1]]

    def _by_subject(self, rows: Ints) -> Floats:
        return np.bincount(self._subjects[rows], minlength=len(self._days)).astype(float)


@kernel
def _spaced(keys: Ints, gap: int) -> Flags:
    """The first key, and then each that lies at least `gap` after the last one taken."""
    taken, last = np.zeros(len(keys), np.bool_), -gap
    for i, key in enumerate(keys):
        if key - last >= gap:
            taken[i], last = True, key
    return taken
