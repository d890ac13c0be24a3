"""Backtests with no model given: each subject is served by one that knows neither it nor the time that is scored."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

import pandas as pd

from posl.engine.driver import Driver
from posl.scoring.steps import replay
from posl_models.features.links import message_keys
from posl_models.features.time.grid import seconds
from posl_models.pooled.model import PooledModel
from posl_models.training.fitting import fit_pooled
from posl_models.training.sample import Sample
from posl_schemas.errors import NothingToScore, PoslError, warn_of
from posl_schemas.records import Observation
from posl_schemas.settings import Settings

FOLDS = 3


class CrossValidation(NamedTuple):
    steps: pd.DataFrame  # As from `replay`, with no outcome before the cut.
    method: str
    rejects: Counter[str]


def cross_validate(observations: Sequence[Observation], settings: Settings) -> CrossValidation:
    """The first half of the readings trains, and the second is scored. Linked subjects share a fold."""
    times = sorted(seconds(each.time) for each in observations if each.values.get(settings.target) is not None)
    if not times:
        raise NothingToScore(settings.target)
    cut = times[len(times) // 2]
    keys = dict(zip((each.subject_id for each in observations), map(message_keys(settings), observations), strict=True))
    numbers = {key: number % FOLDS for number, key in enumerate(sorted(set(keys.values())))}
    n_folds, parts, trained = min(FOLDS, len(numbers)), [], 0
    rejects: Counter[str] = Counter()
    for fold in range(n_folds):
        held = {subject for subject, key in keys.items() if numbers[key] == fold}
        others = (each for each in observations if n_folds == 1 or each.subject_id not in held)
        earlier = [each for each in others if seconds(each.time) < cut]
        model = _train(earlier, settings)
        trained += model is not None
        driver, own = Driver(None, settings), [each for each in observations if each.subject_id in held]
        knows_them = n_folds == 1 or (settings.folds.scheme == "subjects_and_time" and _overlap(earlier, own))
        with suppress(NothingToScore):
            parts.append(replay(driver, _served(driver, own, model, since=cut if knows_them else times[0])))
        rejects += driver.rejects
    if not parts:
        raise NothingToScore(settings.target)
    steps, first = pd.concat(parts, ignore_index=True), datetime.fromtimestamp(cut, UTC)
    steps["outcome"] = steps["outcome"].where(steps["time"] >= first)
    whose = "the same subject" if n_folds == 1 else f"other subjects, in {n_folds} folds"
    how = f"Pooled models were trained on what came before, of {whose}" if trained else "There was no pooled model"
    return CrossValidation(steps, f"Forecasts made from {first:%Y-%m-%d %H:%M} UTC on are scored. {how}.", rejects)


def _train(observations: list[Observation], settings: Settings) -> PooledModel | None:
    sample = Sample(settings)
    sample.add(observations)
    try:
        return fit_pooled(sample)
    except PoslError as error:
        warn_of(f"a fold has no pooled model, since {error}")
        return None


def _overlap(some: list[Observation], others: list[Observation]) -> bool:
    ours, theirs = ([seconds(each.time) for each in group] for group in (some, others))
    return bool(ours) and min(ours) <= max(theirs) and min(theirs) <= max(ours)


def _served(
    driver: Driver, observations: list[Observation], model: PooledModel | None, since: float
) -> Iterator[Observation]:
    """A model that was trained on this very subject, or on others at the time, must not earn its weight there."""
    for observation in observations:
        if seconds(observation.time) >= since:
            driver.model = model
        yield observation
