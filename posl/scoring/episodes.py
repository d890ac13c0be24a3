"""The episodes that a recording holds, and the steps at which they could have been foreseen."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from posl.scoring.steps import thresholds_of
from posl_models.core.compiled import Ints
from posl_models.features.signs import side
from posl_schemas.settings import Settings

NO_ONSET = -1
_LEAST_READ = 0.8


class Unscored(NamedTuple):
    """The episodes with no step at risk before them, by cause."""

    soon_after_another: int
    no_safe_reading_before: int  # As when a stay begins with one, or one goes on after a gap.
    too_few_readings: int  # Of those that decide the outcome.


def mark_episodes(steps: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """The steps with a reading, of one horizon and in order, with these columns besides.

    `key` counts steps, and lies far apart between stays. `onset` is the key at which the next episode begins, if that
    is near enough to be warned of. A step is `at_risk` if it is `safe`, `clear` of the last episode, and followed by
    enough readings to know its outcome. The others are `begins` and `in_episode`.
    """
    lasts, within = settings.episodes.lasts, settings.episodes.within
    read = steps.dropna(subset="observed")
    read = read.assign(key=read.groupby(["subject_id", "stay"]).ngroup().to_numpy() << 40 | read["step"].to_numpy())
    read = read.sort_values("key")
    margins = side(settings) * (read["observed"] - thresholds_of(read, settings.threshold))
    keys, is_beyond = read["key"].to_numpy(), (margins < 0).to_numpy()
    beyond = keys[is_beyond]
    starts = beyond[_count_between(beyond, beyond, beyond + lasts - 1) == lasts]
    following = np.append(starts, np.iinfo(np.int64).max)[np.searchsorted(starts, keys + 1)]
    is_clear = _count_between(starts, keys - (3 * lasts - 2), keys) == 0
    is_known = _count_between(keys, keys + 1, keys + within + lasts - 1) >= _LEAST_READ * (within + lasts - 1)
    return read.assign(
        onset=np.where(following <= keys + within, following, NO_ONSET),
        safe=~is_beyond,
        clear=is_clear,
        at_risk=~is_beyond & is_clear & is_known,
        begins=np.isin(keys, starts) & ~np.isin(keys - 1, starts),
        in_episode=_count_between(starts, keys - (lasts - 1), keys) > 0,
    )


def unscored(marked: pd.DataFrame) -> Unscored:
    def foreseeable_from(chosen: pd.Series) -> int:
        return int(marked["onset"][chosen & (marked["onset"] != NO_ONSET)].nunique())

    safe, clear, at_risk = map(foreseeable_from, (marked["safe"], marked["safe"] & marked["clear"], marked["at_risk"]))
    return Unscored(safe - clear, int(marked["begins"].sum()) - safe, clear - at_risk)


def _count_between(ordered: Ints, first: Ints, last: Ints) -> Ints:
    return np.searchsorted(ordered, last, "right") - np.searchsorted(ordered, first)
