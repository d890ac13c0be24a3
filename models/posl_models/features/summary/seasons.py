"""Seasons: where in one a step lies, and a running profile of the target for each subject.

A season is cut into bins, of one step each unless it is long. A bin keeps the mean of the target during its latest
visit, and two exponential means of those. Features read it at the present phase, and at each horizon's.
"""

import math
from typing import NamedTuple

import numpy as np

from posl_models.core.batch import Batch
from posl_models.core.compiled import Floats, Ints, kernel
from posl_models.core.layout import Block, Layout
from posl_models.features.summary.columns import Columns, at_horizon
from posl_models.features.summary.running import accumulate, decay, distance, mean
from posl_models.features.time.grid import Grid
from posl_schemas.settings import Settings
from posl_schemas.spans import WEEK

MAX_BINS = 288
HALF_LIVES = (2.0, 8.0)  # In cycles.

_PRESENT = ("phase", "sin", "cos", "lag", "profile_2", "profile_8")
_PHASE, _SIN, _COS, _LAG = map(_PRESENT.index, ("phase", "sin", "cos", "lag"))
# At a horizon's phase: the values themselves; those less the present phase's; and the slow profile at the recent level.
_AHEAD = (
    *("ahead_lag", "ahead_2", "ahead_8"),
    *("swing_lag", "swing_2", "swing_8"),
    *("scaled_fast", "scaled_middle", "scaled_slow"),
)
_VALUES, _SWINGS, _SCALED = map(_AHEAD.index, ("ahead_lag", "swing_lag", "scaled_fast"))
_AHEAD_WIDTH = len(_AHEAD)

# A bin: the number of its latest visit, how many visits there were, and the mean during the latest, followed by the
# exponential means of those.
_VISITED, _VISITS, _LATEST, _PROFILE = range(4)
_BIN = _PROFILE + len(HALF_LIVES)
# Before the bins: the visit under way, with the sum and count of its readings; its last step plus one and that
# step's reading, which a revision replaces; and three running ratios of the readings to the slow profile.
_VISIT, _SUM, _COUNT, _STEP, _READING, _RATIOS = range(6)
_N_RATIOS, _MAX_RATIO = 3, 10.0
_BINS = _RATIOS + 2 * _N_RATIOS


class _Season(NamedTuple):
    seconds: int
    bin_seconds: int
    bins: int
    waits: int  # Its features are withheld until the subject has been at the present phase so many times.
    block: Block
    present: int  # The first column of `_PRESENT`.
    ahead: int  # And that of `_AHEAD`, horizon after horizon.


class SeasonFeatures:
    def __init__(self, settings: Settings, layout: Layout, columns: Columns) -> None:
        self._grid, self._leads = Grid(settings), np.array([0, *settings.ensemble_horizons])
        self._seasons = {}
        for name, seconds in settings.season_seconds.items():
            # A year's bins are whole weeks, so that the weekdays cancel.
            least = WEEK if name == "year" else seconds / MAX_BINS
            # Within the first year, the phase only tells the date. Days give so many examples of one year's accidents
            # that learners would trust them, so there it takes two years to show a season.
            waits = 0 if name != "year" else 2 if settings.step_seconds < WEEK else 1
            bin_seconds = settings.step_seconds * math.ceil(least / settings.step_seconds)
            bins = math.ceil(seconds / bin_seconds)
            block = layout.block(f"season {name}", _BINS + bins * _BIN)
            present = columns.add(f"season_{name}.{feature}" for feature in _PRESENT)
            ahead = columns.add(
                at_horizon(f"season_{name}.{each}", h) for h in settings.ensemble_horizons for each in _AHEAD
            )
            self._seasons[name] = _Season(seconds, bin_seconds, bins, waits, block, present, ahead)

    def fill(self, batch: Batch, shifts: Floats | None) -> None:
        """`shifts` are what holidays add, now and at each horizon. The profiles are kept without them."""
        if self._seasons:
            times = self._grid.ahead(batch.rows["time"], self._leads)
            shifts = np.zeros(times.shape) if shifts is None else shifts
            for name, season in self._seasons.items():
                _follow(batch, season, self._grid.season_time(name, times), shifts)


@kernel
def _follow(batch: Batch, season: _Season, wall: Ints, shifts: Floats) -> None:
    """`wall` has each row's time, and then its time at each horizon."""
    now, then = np.empty(1 + len(HALF_LIVES)), np.empty(1 + len(HALF_LIVES))
    for i, row in enumerate(batch.rows):
        state, step = batch.states[batch.slots[i], season.block.start : season.block.stop], row.step
        if step + 1 < state[_STEP]:  # Backfilled.
            continue
        visit, phase = _visit(season, wall[i, 0]), wall[i, 0] % season.seconds / season.seconds
        _take(state, season, visit, step, row.outcome - shifts[i, 0])
        if _bin(state, season, visit)[_VISITS] < season.waits:
            continue
        present, last, scale = batch.z[i, season.present :], row.level, row.scale
        present[_PHASE], present[_SIN], present[_COS] = phase, math.sin(math.tau * phase), math.cos(math.tau * phase)
        _look_up(state, season, visit - season.bins, now)
        for j in range(len(now)):
            now[j] += shifts[i, 0]
            present[_LAG + j] = distance(now[j], last, scale)
        for h in range(wall.shape[1] - 1):
            due, ahead = _visit(season, wall[i, 1 + h]), batch.z[i, season.ahead + h * _AHEAD_WIDTH :]
            shift = shifts[i, 1 + h]
            # As few whole seasons back as reach the past.
            _look_up(state, season, due - season.bins * max(1, math.ceil((due - visit) / season.bins)), then)
            for j in range(len(now)):
                ahead[_VALUES + j] = distance(then[j] + shift, last, scale)
                ahead[_SWINGS + j] = distance(then[j] + shift, now[j], scale)
            for j in range(_N_RATIOS):
                at = _RATIOS + 2 * j
                if state[at] >= 0 and state[at + 1] > 0:  # A ratio means nothing where values can be negative.
                    ahead[_SCALED + j] = distance(then[-1] * min(mean(state, at), _MAX_RATIO) + shift, last, scale)


@kernel
def _look_up(state: Floats, season: _Season, visit: int, values: Floats) -> None:
    """The mean during that visit, and then the profiles of its bin. NaN where there is none."""
    found = _bin(state, season, visit)
    for j in range(len(values)):
        values[j] = found[_LATEST + j] if found[_VISITS] else np.nan
    if visit == state[_VISIT]:
        values[0] = state[_SUM] / state[_COUNT]
    elif visit != found[_VISITED]:
        values[0] = np.nan


@kernel
def _visit(season: _Season, wall: int) -> int:
    """Counts the bins that time has passed through."""
    return wall // season.seconds * season.bins + wall % season.seconds // season.bin_seconds


@kernel
def _bin(state: Floats, season: _Season, visit: int) -> Floats:
    start = _BINS + visit % season.bins * _BIN
    return state[start : start + _BIN]


@kernel
def _take(state: Floats, season: _Season, visit: int, step: int, reading: float) -> None:
    """A visit enters its bin once the next has begun, so that its last step can still be revised."""
    if state[_STEP] == step + 1 and not math.isnan(state[_READING]):
        state[_SUM] -= state[_READING]
        state[_COUNT] -= 1
    if state[_VISIT] != visit:
        if state[_COUNT] > 0:
            _enter(state, season)
        state[_VISIT], state[_SUM], state[_COUNT] = visit, 0.0, 0.0
    if not math.isnan(reading):
        state[_SUM] += reading
        state[_COUNT] += 1
    state[_STEP], state[_READING] = step + 1, reading


@kernel
def _enter(state: Floats, season: _Season) -> None:
    visited, value = _bin(state, season, int(state[_VISIT])), state[_SUM] / state[_COUNT]
    if visited[_VISITS]:
        for j, half_life in enumerate((1.0, season.bins / 12, season.bins / 2)):
            accumulate(state, _RATIOS + 2 * j, decay(half_life, 1), value, visited[-1])
    visited[_VISITED], visited[_LATEST] = state[_VISIT], value
    visited[_VISITS] += 1
    for j, half_life in enumerate(HALF_LIVES):
        visited[_PROFILE + j] += max(1 - decay(half_life, 1), 1 / visited[_VISITS]) * (value - visited[_PROFILE + j])
