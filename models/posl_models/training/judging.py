"""Replays stays through both stages under a model, and scores the forecasts."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from posl_models.core.batch import Records
from posl_models.core.compiled import Floats
from posl_models.core.losses import Loss, loss_of
from posl_models.ensemble.published import FORECAST
from posl_models.ensembler_stage import EnsemblerStage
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
    for (stay, since), replayed in zip(stays, replays(settings, served, model), strict=False):
        by_subject.setdefault(stay.subject, []).append(_losses(settings, *replayed, since))
    relative = {}
    for subject, parts in by_subject.items():
        ours, naive = np.concatenate(parts, axis=1)
        usable = (np.isfinite(naive).sum(axis=0) >= MIN_OUTCOMES) & (np.nansum(naive, axis=0) > 0)
        if usable.any():
            shares = np.nan_to_num(ours[:, usable] / np.nansum(naive[:, usable], axis=0))
            scored = shares[np.isfinite(naive[:, usable]).any(axis=1)].mean(axis=1)
            relative[subject] = scored * len(scored)
    return relative


def replays(
    settings: Settings, stays: Sequence[tuple[Stay, float]], model: PooledModel | None
) -> Iterator[tuple[Records, Floats]]:
    """The rows and forecasts of each stay's latest steps, until `trainer.judge_steps` are used up."""
    learner, ensembler = LearnerStage(settings), EnsemblerStage(settings)
    left = settings.trainer.judge_steps
    longest = max(SHORTEST_REPLAY + max(settings.horizons), left // max(len(stays), 1))
    for stay, since in stays:
        if count := min(len(stay.steps), longest, left):
            left -= count
            batches = map(partial(ensembler.process, {}), learner.process_stay(stay.latest(count), model, since))
            rows, forecasts = zip(*((batch.rows, batch.table(FORECAST)) for batch in batches), strict=True)
            yield np.concatenate(rows), np.concatenate(forecasts)


def _losses(settings: Settings, rows: Records, forecasts: Floats, since: float) -> Floats:
    """Ours and the last value's, by step and horizon. NaN unless the target was read then and at the horizon."""
    loss, outcomes = Loss.of(settings.risk), rows["outcome"].tolist()
    read = {step: row for row, step in enumerate(rows["step"].tolist()) if not math.isnan(outcomes[row])}
    losses = np.full((2, *forecasts.shape), np.nan)
    for step, row in read.items():
        for h, horizon in enumerate(settings.horizons if rows["time"][row] >= since else ()):
            if (later := read.get(step + horizon)) is not None:
                losses[:, row, h] = [
                    loss_of(loss, each, outcomes[later]) for each in (forecasts[row, h], outcomes[row])
                ]
    return losses
