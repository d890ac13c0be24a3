"""Whether a new pooled model may replace the current one: both forecast steps that neither was fitted on."""

import bisect
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from posl_models.features.time.grid import Grid
from posl_models.pooled.model import PooledModel, contents_of, stable_hash, subject_hash
from posl_models.training.fitting import TooFewExamples, fit_stays
from posl_models.training.folds import share_time
from posl_models.training.judging import MIN_OUTCOMES, Losses, relative_losses
from posl_models.training.sample import Stay, circles_of
from posl_models.training.scores import Scores
from posl_schemas.settings import Settings

HELD_OUT_SHARE = 0.2
HELD_OUT_TIME = 1 / 3
CONFIDENCE = 0.9
MIN_BLOCKS = 10  # With fewer subjects than this, each one's steps are cut into blocks.

Starts = dict[int, float]  # A time for each stay, by the `id` of its object.


class Verdict(NamedTuple):
    """`promoted` is the new model if it won. There are no scores if there was nobody to judge on."""

    promoted: PooledModel | None
    scores: Scores | None


def challenge(
    settings: Settings, stays: Sequence[Stay], current: PooledModel | None, since: float = -math.inf
) -> Verdict:
    """Fit a model on most of the stays, and judge it against `current` on the others, both from the time `since` on.

    Where subjects overlap in time, it is fitted before a cut and judged after it. A winner is then fitted anew, up to
    the present.
    """
    stays = [stay for stay in stays if stay.times[-1] >= since]
    starts, cut = judged_from(settings, stays, current, since)
    rest, held_out = hold_out(settings, stays, current, starts)
    unseen = [(stay, max(since, starts[id(stay)])) for stay in held_out]
    to_beat = relative_losses(settings, unseen, current, serves_early=cut is None)
    model = _challenger(settings, rest, since, cut) if to_beat else None
    if model is None:
        return Verdict(None if current else fit_stays(settings, stays, since=since), None)
    achieved = relative_losses(settings, unseen, model, serves_early=cut is None)
    new, old = (math.fsum(each.mean() for each in losses.values()) / len(losses) for losses in (achieved, to_beat))
    if current is None:  # Anything that is no worse is worth having, and its successors must beat it.
        wins, scores = new <= old, Scores(new, old, None, len(to_beat))
    else:
        margin = chance_margin(achieved, to_beat)
        wins, scores = new < old - margin, Scores(new, old, current.id, len(to_beat), margin)
    if not wins:
        return Verdict(None, scores)
    return Verdict(model if cut is None else fit_stays(settings, rest, since=since), scores)


def judged_from(
    settings: Settings, stays: Sequence[Stay], current: PooledModel | None, since: float = -math.inf
) -> tuple[Starts, float | None]:
    """When each stay could begin to be judged, and the cut, if time is held out.

    The cut divides the steps that are news to the current model, so that the challenger learns from some of them.
    """
    starts = {id(stay): _unseen_from(stay, current) for stay in stays}
    if settings.folds.scheme != "subjects_and_time" or not _overlap(settings, stays):
        return starts, None
    times = [np.array(stay.times, np.int64) for stay in stays]
    seen = np.concatenate([own[own < start] for own, start in zip(times, starts.values(), strict=True)])
    # The current model knows the shocks of the times that it was fitted on, whoever it saw them in.
    evenly = Grid(settings).evenly
    is_known = share_time(evenly(np.concatenate(times)), 0, evenly(seen), settings.step_seconds - 1)
    news = []
    for key, own, known in zip(starts, times, np.split(is_known, np.cumsum([*map(len, times)])[:-1]), strict=True):
        starts[key] = max(starts[key], since, own[known][-1] + 1 if known.any() else -math.inf)
        news.append(own[own >= starts[key]])
    fresh = np.concatenate(news)
    cut = float(np.quantile(fresh, 1 - HELD_OUT_TIME)) if len(fresh) else math.inf
    return {key: max(start, cut) for key, start in starts.items()}, cut


def chance_margin(achieved: Losses, to_beat: Losses) -> float:
    """From a one-sided paired t-test. Its units are subjects or long blocks of steps, as errors come in runs."""
    from scipy import stats

    blocks = math.ceil(MIN_BLOCKS / len(achieved))
    gaps = [
        part.mean() for subject in achieved for part in np.array_split(achieved[subject] - to_beat[subject], blocks)
    ]
    return float(stats.t.ppf(CONFIDENCE, len(gaps) - 1) * stats.sem(gaps))


def hold_out(
    settings: Settings, stays: Sequence[Stay], current: PooledModel | None, starts: Starts
) -> tuple[list[Stay], list[Stay]]:
    """The stays to fit on, and those to judge on: about a fifth of the subjects, and never more than half.

    Subjects that are new to the current model come first. One that it knows can be judged on its later steps.
    """
    everyone = len({stay.subject for stay in stays})
    held_out: list[Stay] = []
    chosen: set[str] = set()
    for circle in _circles(settings, stays, current):
        subjects = {stay.subject for stay in circle}
        if (
            len(chosen) < HELD_OUT_SHARE * everyone
            and len(chosen) + len(subjects) <= everyone / 2
            and any(_can_be_scored(settings, stay, starts[id(stay)]) for stay in circle)
        ):
            chosen |= subjects
            held_out += circle
    return [stay for stay in stays if stay.subject not in chosen], held_out


def _challenger(settings: Settings, stays: Sequence[Stay], since: float, cut: float | None) -> PooledModel | None:
    """None if too little came before the cut."""
    if cut is None:
        return fit_stays(settings, stays, since=since)
    earlier = [stay.before(cut) for stay in stays if stay.times[0] < cut]
    try:
        return fit_stays(settings, earlier, since=since) if earlier else None
    except TooFewExamples:
        return None


def _overlap(settings: Settings, stays: Sequence[Stay]) -> bool:
    """Whether two that could be held out apart were ever present at once."""
    spans = zip(stays, circles_of(settings, stays), strict=True)
    end, whose = -math.inf, None
    for first, last, circle in sorted((stay.times[0], stay.times[-1], circle) for stay, circle in spans):
        if first <= end and circle != whose:
            return True
        end, whose = (last, circle) if last > end else (end, whose)
    return False


def _unseen_from(stay: Stay, model: PooledModel | None) -> float:
    """The time from which the model cannot have been fitted on this stay."""
    if model is None or subject_hash(stay.subject) not in contents_of(model).stays:
        return -math.inf
    until = contents_of(model).until
    return math.inf if until is None else until + 1


def _circles(settings: Settings, stays: Sequence[Stay], current: PooledModel | None) -> list[list[Stay]]:
    """Those that are new to the model first, and else in an order that is arbitrary but lasts."""
    circles: dict[str, list[Stay]] = {}
    for name, stay in zip(circles_of(settings, stays), stays, strict=True):
        circles.setdefault(name, []).append(stay)
    in_order = [circles[name] for name in sorted(circles, key=stable_hash)]
    return sorted(in_order, key=lambda circle: any(_unseen_from(stay, current) > -math.inf for stay in circle))


def _can_be_scored(settings: Settings, stay: Stay, since: float) -> bool:
    target = np.frombuffer(bytes(stay.readings)).reshape(len(stay.steps), -1)[
        bisect.bisect_left(stay.times, since) :, 0
    ]
    target = target[~np.isnan(target)]
    return len(target) >= MIN_OUTCOMES + min(settings.horizons) and target.min() < target.max()
