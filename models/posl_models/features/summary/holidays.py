"""Public holidays: where they fall, and what each, and each day around it, has done to a subject's target.

The effect is how far the readings lay from the usual ones for that time of the week, as a share of those. One past
Christmas is enough to know a large effect, and one that noise could explain counts as none.
"""

import functools
import math
import zlib
from datetime import timedelta
from itertools import product
from typing import NamedTuple

import numpy as np

from posl_models.core.batch import Batch
from posl_models.core.compiled import Floats, Ints, kernel
from posl_models.core.layout import Block, Layout
from posl_models.features.summary.columns import Columns, at_horizon
from posl_models.features.summary.running import accumulate, distance, mean
from posl_models.features.time.grid import Grid, date_of
from posl_schemas.public_holidays import holidays_in
from posl_schemas.settings import SEASON_SECONDS, Settings
from posl_schemas.spans import DAY

OFFSETS = (0, -1, 1, -2, 2)  # A day goes by the first of these at which it lies from a holiday.
REMEMBERED = 160  # Days of the year.
_SIGNIFICANT = 2.5
_USUAL_RATE, _NOISE_FADE, _EFFECT_FADE = 0.25, 0.99, 0.8  # By the week, the step, and each time that the day comes.

# What the calendar says of a step: how many holidays it has, and of its day the number, the place in `OFFSETS`, a code
# for that and the holiday's name, which is 0 on an ordinary day, and the holiday's month.
_COUNT, _DAY, _PLACE, _CODE, _MONTH = range(5)
_PRESENT = ("level", "change_now")
_AHEAD = ("ahead", "rise")
# The seasons' features hold `effect` already. The default's ridges leave it out, or they would learn to take it back.
_DAILY = ("effect", "change_guessed", "before", "after", *(f"new_in_{month}" for month in range(1, 13)))
_EFFECT_AHEAD, _GUESSED, _BEFORE, _AFTER, _NEW = range(len(_AHEAD), len(_AHEAD) + 5)

# A memory: the day's code, when it last came, how many times, and the sums of the readings' excess and of their size.
_OF, _LAST, _TIMES, _EXCESS, _SIZE = range(5)
_MEMORY = 5
# The state: the last step plus one; whether a reading was negative; the mean square excess and size on ordinary days;
# a memory of all holidays together for each offset, then those of single days; and the usual readings, with counts.
_STEP, _IS_SIGNED, _NOISE, _GENERAL = 0, 1, 2, 4
_OWN = _GENERAL + len(OFFSETS) * _MEMORY
_USUAL = _OWN + REMEMBERED * _MEMORY


class _Places(NamedTuple):
    block: Block
    present: int
    ahead: int
    width: int  # Of one horizon's features.


class HolidayFeatures:
    """Steps of more than a day only count their holidays."""

    def __init__(self, settings: Settings, layout: Layout, columns: Columns) -> None:
        self._grid, self._leads = Grid(settings), np.array([0, *settings.ensemble_horizons])
        self._place, self._is_daily = settings.holidays or "", settings.step_seconds <= DAY
        self._week, self._bin_seconds = (
            SEASON_SECONDS[settings.step_unit].get("week", 0),
            max(settings.step_seconds, 3600),
        )
        ahead = _AHEAD + _DAILY * self._is_daily
        self._places = _Places(
            layout.block("holidays", (_USUAL + 2 * math.ceil(self._week / self._bin_seconds)) * self._is_daily),
            columns.add(f"holidays.{name}" for name in _PRESENT[: 1 + self._is_daily]),
            columns.add(
                at_horizon(f"holidays.{name}", horizon) for horizon in settings.ensemble_horizons for name in ahead
            ),
            len(ahead),
        )

    def fill(self, batch: Batch) -> Floats:
        """Returns how far holidays move the target: by row, now and then at each horizon."""
        times = self._grid.ahead(batch.rows["time"], self._leads)
        distinct, at = np.unique(times, return_inverse=True)
        described = [_describe(self._place, *self._grid.days_of(time)) for time in distinct.tolist()]
        days, shifts = np.array(described, np.int64).reshape(-1, 5)[at.reshape(times.shape)], np.zeros(times.shape)
        _count(batch, self._places, days)
        if self._is_daily:
            bins = self._grid.season_time("week", times) % self._week // self._bin_seconds
            _follow(batch, self._places, days, bins, shifts)
        return shifts


@functools.lru_cache(4096)
def _describe(place: str, first: int, stop: int) -> tuple[int, int, int, int, int]:
    dates = [date_of(day * DAY) for day in range(first, stop)]
    count = sum(date in holidays_in(place, date.year) for date in dates)
    # A day off in lieu goes by the holiday that it lies beside, since Christmas Eve is nothing like the 26th.
    for observed, offset in product((False, True), OFFSETS if dates[0].year > 1 else ()):
        holiday = dates[0] - timedelta(offset)
        if name := holidays_in(place, holiday.year, observed and not offset).get(holiday):
            code = 1 + zlib.crc32(f"{name} {offset} {count}".encode())
            return count, first, 0 if count else OFFSETS.index(offset), code, holiday.month
    return count, first, 0, 0, 0


@kernel
def _count(batch: Batch, places: _Places, days: Ints) -> None:
    for i in range(len(days)):
        batch.z[i, places.present] = days[i, 0, _COUNT]
        for h in range(1, days.shape[1]):
            ahead = batch.z[i, places.ahead + (h - 1) * places.width :]
            ahead[0], ahead[1] = days[i, h, _COUNT], days[i, h, _COUNT] - days[i, 0, _COUNT]


@kernel
def _follow(batch: Batch, places: _Places, days: Ints, bins: Ints, shifts: Floats) -> None:
    for i, row in enumerate(batch.rows):
        state = batch.states[batch.slots[i], places.block.start : places.block.stop]
        if row.step >= state[_STEP] and not math.isnan(row.outcome):
            state[_STEP] = row.step + 1
            _learn(state, days[i, 0], bins[i, 0], row.outcome)
        for h in range(days.shape[1]):
            shifts[i, h] = _effect(state, _memory(state, days[i, h, _CODE])) * _size(state, bins[i, h])
        batch.z[i, places.present + 1] = distance(shifts[i, 0], 0.0, row.scale)
        for h in range(1, days.shape[1]):
            day, at = days[i, h], places.ahead + (h - 1) * places.width
            ahead, offset = batch.z[i, at : at + places.width], OFFSETS[day[_PLACE]]
            ahead[_EFFECT_AHEAD] = distance(shifts[i, h], 0.0, row.scale)
            ahead[_GUESSED], ahead[_BEFORE], ahead[_AFTER], ahead[_NEW:] = 0.0, offset < 0, offset > 0, 0.0
            # For a day that the subject has not met, there are its other holidays, and what the pooled learners know.
            if day[_CODE] and not _memory(state, day[_CODE])[_TIMES]:
                size = distance(_size(state, bins[i, h]), 0.0, row.scale)
                ahead[_GUESSED] = _effect(state, _general(state, day)) * size
                ahead[_NEW + day[_MONTH] - 1] = day[_COUNT] * size


@kernel
def _learn(state: Floats, day: Ints, week_bin: int, reading: float) -> None:
    usual = state[_USUAL + 2 * week_bin :]
    if reading < 0 and not state[_IS_SIGNED]:  # Shares mean nothing now, so effects are learned anew, as differences.
        state[_IS_SIGNED], state[_NOISE:_USUAL] = 1, 0.0
    excess, size = reading - usual[0], _size(state, week_bin)
    if usual[1] and not day[_CODE]:
        accumulate(state, _NOISE, _NOISE_FADE, excess**2, size**2)
    elif usual[1]:
        _remember(_general(state, day), day, excess, size)
        _remember(_memory(state, day[_CODE], True), day, excess, size)
    if usual[1] or not day[_COUNT]:
        usual[1] += 1
        usual[0] += max(_USUAL_RATE, 1 / usual[1]) * (excess - _effect(state, _memory(state, day[_CODE])) * size)


@kernel
def _remember(memory: Floats, day: Ints, excess: float, size: float) -> None:
    if memory[_LAST] != day[_DAY] or not memory[_TIMES]:
        memory[_TIMES:] *= _EFFECT_FADE
        memory[_OF], memory[_LAST] = day[_CODE], day[_DAY]
        memory[_TIMES] += 1
    memory[_EXCESS] += excess
    memory[_SIZE] += size


@kernel
def _effect(state: Floats, memory: Floats) -> float:
    """None within `_SIGNIFICANT` standard errors of zero, and nearly all of it at twice as many."""
    if not (memory[_SIZE] > 0 and memory[_EXCESS] and state[_NOISE + 1] > 0):
        return 0.0
    effect = mean(memory, _EXCESS)
    doubt = _SIGNIFICANT * math.sqrt(mean(state, _NOISE) / memory[_TIMES]) / abs(effect)
    return effect * (1 - min(doubt, 1.0) ** 4)


@kernel
def _size(state: Floats, week_bin: int) -> float:
    return 1.0 if state[_IS_SIGNED] else max(state[_USUAL + 2 * week_bin], 0.0)


@kernel
def _general(state: Floats, day: Ints) -> Floats:
    at = _GENERAL + day[_PLACE] * _MEMORY
    return state[at : at + _MEMORY]


@kernel
def _memory(state: Floats, code: int, make: bool = False) -> Floats:
    """An empty one if there is none. To `make` one, a free place is taken, or else the one longest unused."""
    oldest = _OWN
    for at in range(_OWN, _USUAL if code else _OWN, _MEMORY):
        if state[at + _OF] == code or not state[at + _OF]:
            return state[at : at + _MEMORY]
        oldest = at if state[at + _LAST] < state[oldest + _LAST] else oldest
    memory = state[oldest : oldest + _MEMORY] if make else np.empty(_MEMORY)
    memory[:] = 0.0
    return memory
