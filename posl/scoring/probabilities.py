"""How well a probability ranks the steps, and how near it is to what came true."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from posl.scoring.intervals import Estimate
from posl.scoring.jackknife import jackknife, mean_of, quotient
from posl.scoring.steps import thresholds_of
from posl_models.core.compiled import Flags, Floats, Ints

# Narrow near 0, where the probabilities of a rare event lie.
PROBABILITY_EDGES = (0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)


class Bin(NamedTuple):
    predicted: float
    seen: Estimate
    steps: int
    subjects: int


@dataclass(frozen=True)
class Probabilities:
    steps: int
    events: int  # The steps that were followed by the event.
    rate: Estimate
    rate_forecast: Estimate
    brier: Estimate
    brier_constant: Estimate  # Of saying `rate` at every step.
    auroc: Estimate
    auroc_current_value: Estimate
    auroc_within: Estimate  # The mean of the subjects' own, which gains nothing from telling subjects apart.
    auroc_within_current_value: Estimate
    subjects_within: int  # Those with steps of both outcomes.
    calibration: list[Bin]


def score_probabilities(
    subject_ids: pd.Series, happened: pd.Series, probability: pd.Series, nearness: pd.Series
) -> Probabilities | None:
    """`nearness` is the current value, signed to rise with the risk. Steps with no probability count for neither."""
    if not (answered := probability.notna().to_numpy()).any():
        return None
    subjects = pd.factorize(subject_ids[answered])[0]
    events, said, near = (each.to_numpy()[answered] for each in (happened, probability, nearness))
    bins = np.digitize(said, PROBABILITY_EDGES)
    ours, current = _Pairs.of(subjects, events, said), _Pairs.of(subjects, events, near)
    return Probabilities(
        steps=len(said),
        events=int(events.sum()),
        rate=_mean(subjects, events),
        rate_forecast=_mean(subjects, said),
        brier=_mean(subjects, (said - events) ** 2),
        brier_constant=_mean(subjects, (events.mean() - events) ** 2),
        auroc=ours.pooled(),
        auroc_current_value=current.pooled(),
        auroc_within=ours.within(),
        auroc_within_current_value=current.within(),
        subjects_within=int(np.count_nonzero(ours.events * ours.others)),
        calibration=[_bin(subjects[bins == k], events[bins == k], said[bins == k]) for k in np.unique(bins)],
    )


def score_onsets(cases: pd.DataFrame, threshold: float | None) -> Probabilities | None:
    """`p_below`, at the scored steps that are not under the threshold yet."""
    if threshold is None:
        return None
    safe = cases[cases["last_value"] >= thresholds_of(cases, threshold)]
    own = thresholds_of(safe, threshold)
    return score_probabilities(safe["subject_id"], safe["outcome"] < own, safe["p_below"], own - safe["last_value"])


def _mean(subjects: Ints, values: Floats | Flags) -> Estimate:
    return quotient(np.bincount(subjects, values).astype(float), np.bincount(subjects).astype(float), "share")


def _bin(subjects: Ints, events: Flags, said: Floats) -> Bin:
    return Bin(float(said.mean()), _mean(subjects, events), len(said), len(np.unique(subjects)))


class _Pairs(NamedTuple):
    """The AUROC is the share of pairs, of a step with the event and one without, that are in the right order.

    Counting them by subject gives the AUROC without each subject from one sort.
    """

    events: Floats
    others: Floats
    won_by_events: Floats  # Against the other steps of all subjects.
    lost_by_others: Floats
    won_within: Floats

    @classmethod
    def of(cls, subjects: Ints, events: Flags, scores: Floats) -> "_Pairs":
        score = pd.Series(scores)
        under = (score.rank() - score.groupby(events).rank()).to_numpy()  # Steps of the other outcome; a tie is half.
        own_under = (score.groupby(subjects).rank() - score.groupby([subjects, events]).rank()).to_numpy()
        counts = events, ~events, events * under, ~events * (events.sum() - under), events * own_under
        return cls(*(np.bincount(subjects, each).astype(float) for each in counts))

    def pooled(self) -> Estimate:
        won, events, others = self.won_by_events.sum(), self.events.sum(), self.others.sum()
        won_without = won - self.won_by_events - self.lost_by_others + self.won_within
        with np.errstate(invalid="ignore"):
            left_out = won_without / ((events - self.events) * (others - self.others))
            return jackknife(float(won / (events * others)), left_out, "share", int(np.count_nonzero(self.events)))

    def within(self) -> Estimate:
        pairs = self.events * self.others
        return mean_of(self.won_within[pairs > 0] / pairs[pairs > 0], "share")
