"""Replays stays through both stages under a model, and scores the forecasts."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from posl_models.core.compiled import Floats
from posl_models.core.losses import Loss, loss_of
from posl_models.ensembler_stage import EnsemblerStage
from posl_models.forecasts import Forecasts
from posl_models.learner_stage import LearnerStage
from posl_models.pooled.model import PooledModel
from posl_models.training.sample import Stay
from posl_schemas.settings import Settings

MIN_OUTCOMES = 10  # A ratio of fewer losses is noise.
SHORTEST_REPLAY = 240  # Rather fewer stays than runs that end before the weights have settled.

# By subject, a number for each step in order. Their mean is its loss over the last value's, averaged over the horizons.
Losses = dict[str, Floats]


def relative_losses(
    settings: Settings, stays: Sequence[tuple[Stay, float]], model: PooledModel | None, serves_early: bool = True
) -> Losses:
    """Each stay comes with the time from which its forecasts count.

    A model that knows the earlier times must not earn its weight on them, and so does not serve early.
    """
    served = [(stay, -math.inf if serves_early else since) for stay, since in stays]
    by_subject: dict[str, list[Floats]] = {}
    for (stay, since), forecasts in zip(stays, replays(settings, served, model), strict=False):
        by_subject.setdefault(stay.subject, []).append(_losses(settings, forecasts, since))
    relative = {}
    for subject, parts in by_subject.items():
        ours, naive = np.concatenate(parts, axis=1)
        usable = (np.isfinite(naive).sum(axis=0) >= MIN_OUTCOMES) & (np.nansum(naive, axis=0) > 0)
        if usable.any():
            shares = np.nan_to_num(ours[:, usable] / np.nansum(naive[:, usable], axis=0))
            scored = shares[np.isfinite(naive[:, usable]).any(axis=1)].mean(axis=1)
            relative[subject] = scored * len(scored)
    return relative


def replays(settings: Settings, stays: Sequence[tuple[Stay, float]], model: PooledModel | None) -> Iterator[Forecasts]:
    """The latest steps of each stay in turn, until `trainer.judge_steps` are used up. The model serves from `since`."""
    learner, ensembler = LearnerStage(settings), EnsemblerStage(settings)
    left = settings.trainer.judge_steps
    longest = max(SHORTEST_REPLAY + max(settings.horizons), left // max(len(stays), 1))
    for stay, since in stays:
        if count := min(len(stay.steps), longest, left):
            left -= count
            steps = stay.latest(count)
            early = sum(step.time < since for step in steps[:-1])
            states: dict[str, Floats] = {}
            if early:
                ensembler.process(states, learner.process_stay(steps[:early], None))
            yield ensembler.process(states, learner.process_stay(steps, model).take(slice(early, None)))


def _losses(settings: Settings, forecasts: Forecasts, since: float) -> Floats:
    """Ours and the last value's, by step and horizon. NaN unless the target was read then and at the horizon."""
    loss, asked = Loss.of(settings.risk), forecasts.asked
    read = {step: row for row, step in enumerate(asked.steps.tolist()) if not math.isnan(asked.outcomes[row])}
    losses = np.full((2, len(asked), len(settings.horizons)), np.nan)
    for step, row in read.items():
        for h, horizon in enumerate(settings.horizons if asked.times[row] >= since else ()):
            if (later := read.get(step + horizon)) is not None:
                predictions = forecasts.forecast[row, h], asked.outcomes[row]
                losses[:, row, h] = [loss_of(loss, each, asked.outcomes[later]) for each in predictions]
    return losses
