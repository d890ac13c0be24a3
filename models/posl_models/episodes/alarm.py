"""Raises and clears a subject's warning."""

import math
from typing import Literal, NamedTuple, get_args

import numpy as np

from posl_models.candidates import Silence
from posl_models.core.batch import APPROACHING, EXIT, NOT_ASKED, STALE, Batch, Records, Row
from posl_models.core.compiled import Floats, kernel
from posl_models.core.layout import Layout
from posl_models.episodes.reasons import EPISODE, HELD, IS_BEYOND, RISK, STEADY, UNSEEN, led_by
from posl_models.features.signs import AT_RISK, BEYOND, IN_EPISODE, side
from posl_models.features.time.grid import EARLIEST, LATEST, MAX_STEP, Grid
from posl_schemas.records import Cause, WarningKind
from posl_schemas.settings import Settings

BLIND_AGE = 2  # From so many steps with no usable target on, a low risk would only describe the past.
KINDS: tuple[WarningKind | None, ...] = (None, *get_args(WarningKind))
NONE, IMMINENT, ONGOING, NO_SIGNAL = range(len(KINDS))
# By row. `EpisodeRisk` fills in the first three. Then come the warning that stands, with the reading that it names or
# zero; whether the row gets a record; and whether the warning is news, with the one before it. Both add to
# the last, which holds the `reasons`.
OUTLOOK = np.dtype(
    [
        *(("p_episode", "f8"), ("phase", "i8"), ("unsafe_steps", "i8")),
        *(("kind", "i8"), ("reading", "f8"), ("has_record", "?")),
        *(("is_news", "?"), ("was_silent", "?"), ("kind_before", "i8"), ("reading_before", "f8"), ("why", "i8")),
    ],
    align=True,
)
# What a subject's state holds. `step` is the one at which a warning would end with the stay. Two events of one step
# and kind would be taken for a repeat, so it is a step `further` than `time` where one has been cleared already.
_KIND, _CALM, _STEP, _TIME, _READING, _SILENT, _FURTHER, _HAS_THRESHOLD, _THRESHOLD = range(9)


class Standing(NamedTuple):
    kind: int
    cause: Cause | None = None
    reading: float | None = None

    @classmethod
    def of(cls, kind: float, reading: float, is_silent: float = False) -> "Standing":
        if is_silent:
            return cls(NO_SIGNAL, "silent")
        if kind == NO_SIGNAL:
            return cls(NO_SIGNAL, "out_of_range", reading) if reading else cls(NO_SIGNAL, "missing")
        return cls(int(kind) if kind in (IMMINENT, ONGOING) else NONE)


class Change(NamedTuple):
    """Without a `reason`, the warning was raised. A stay that has ended gives its last step."""

    step: int
    time: int
    threshold: float
    warning: Standing
    reason: Literal["recovered", "replaced", "ended"] | None = None
    why: int = 0


def changes_between(
    before: Standing, now: Standing, step: int, time: int, threshold: float, why: int = 0
) -> list[Change]:
    cleared = [Change(step, time, threshold, before, "replaced" if now.kind else "recovered")] if before.kind else []
    return [*cleared, Change(step, time, threshold, now, why=why)] if now.kind else cleared


class Alarm(NamedTuple):
    """A silence hides the warning that the readings gave, and leaves it as it was, so no forecast depends on one."""

    raise_at: float
    lasts: int
    threshold: float  # That of the settings. Rows bring their own.
    side: float
    at: int  # Where the warning lies in a subject's state, and likewise whether its last row was stale.
    was_stale: int

    @classmethod
    def of(cls, settings: Settings, layout: Layout) -> "Alarm":
        labels = ["kind", "calm", "step", "time", "reading", "silent", "further", "has threshold", "threshold"]
        at = layout.block("warning", labels).start
        rule, threshold = settings.episodes, math.nan if settings.threshold is None else float(settings.threshold)
        was_stale = layout.block("silent", 1).start  # So it is called in stored states.
        return cls(float(rule.raise_at), rule.lasts, threshold, side(settings), at, was_stale)

    def end(self, state: Floats, grid: Grid) -> list[Change]:
        """Of a stay that is over."""
        own = state[self.at :].tolist()
        last = Standing.of(own[_KIND], own[_READING], own[_SILENT])
        is_sound = 0 <= own[_STEP] <= MAX_STEP and EARLIEST <= own[_TIME] <= LATEST  # A stored state may be damaged.
        if not (last.kind and is_sound):
            return []
        threshold = own[_THRESHOLD] if own[_HAS_THRESHOLD] else self.threshold
        return [Change(int(own[_STEP]), grid.after(own[_TIME], int(own[_FURTHER] == 1)), threshold, last, "ended")]

    def fall_silent(self, state: Floats, silence: Silence) -> list[Change]:
        """A subject that is known to have no signal is not reported again."""
        own = state[self.at :]
        if (before := Standing.of(*own[[_KIND, _READING, _SILENT]].tolist())).kind == NO_SIGNAL:
            return []
        own[[_SILENT, _STEP, _TIME, _FURTHER]] = 1, silence.step + 1, silence.time, 1
        threshold = self.threshold if silence.threshold is None else silence.threshold
        own[[_HAS_THRESHOLD, _THRESHOLD]] = (0, 0) if silence.threshold is None else (1, threshold)
        now = Standing(NO_SIGNAL, "silent", silence.reading)
        return changes_between(before, now, silence.step, silence.time, threshold)


@kernel
def sound(alarm: Alarm, batch: Batch, outlooks: Records, lines: Floats, n_horizons: int, p_below: int) -> None:
    """Settle each row's warning. While the target is not known, withhold a low risk, also in the published `lines`."""
    for i, row in enumerate(batch.rows):
        state, outlook = batch.states[batch.slots[i]], outlooks[i]
        own, is_stale = state[alarm.at :], row.flags & STALE > 0
        outlook.has_record = not (row.flags & EXIT or (is_stale and state[alarm.was_stale]))  # An outage gets one.
        state[alarm.was_stale] = is_stale
        if row.flags & NOT_ASKED or math.isnan(row.threshold):
            outlook.p_episode = np.nan
        outlook.kind_before = int(own[_KIND]) if 0 <= own[_KIND] <= NO_SIGNAL else NONE
        outlook.reading_before = own[_READING] if outlook.kind_before == NO_SIGNAL else 0.0
        outlook.kind, calm = NO_SIGNAL if is_stale else NONE, 0.0
        if not row.flags & NOT_ASKED:
            concern = 1.0 if row.flags & APPROACHING else outlook.p_episode
            course = outlook.phase, outlook.unsafe_steps
            outlook.kind, calm = next_warning(alarm, outlook.kind_before, own[_CALM], concern, *course)
        if is_stale or row.age >= BLIND_AGE:
            _while_blind(alarm, row, outlook)
        if outlook.kind or outlook.why:
            outlook.why = _why(alarm, row, outlook)
        if outlook.kind or outlook.kind_before or own[_SILENT]:
            own[_KIND], own[_READING], own[_CALM] = outlook.kind, outlook.reading, calm
            if not math.isnan(row.threshold):
                own[_HAS_THRESHOLD], own[_THRESHOLD] = row.threshold != alarm.threshold, row.threshold
            _note(alarm, own, row, outlook)
        if row.age >= BLIND_AGE:
            outlook.p_episode = outlook.p_episode if outlook.p_episode >= alarm.raise_at else np.nan
            for line in lines[i * n_horizons : (i + 1) * n_horizons]:
                beyond = line[p_below] if alarm.side > 0 else 1 - line[p_below]
                line[p_below] = line[p_below] if beyond >= alarm.raise_at else np.nan


@kernel
def next_warning(
    alarm: Alarm, kind: int, calm: float, probability: float, phase: int, unsafe_steps: int
) -> tuple[int, float]:
    """The warning after a step with a forecast, and for how many steps an imminent one has been in doubt.

    It clears only once the probability has stayed under half of what raised it, so that it does not flicker.
    """
    if phase == IN_EPISODE:
        return ONGOING, 0.0
    is_lasting = _is_lasting(alarm, phase, unsafe_steps)
    if kind == IMMINENT:
        calm = calm + 1 if probability < alarm.raise_at / 2 and not is_lasting else 0.0
        return (IMMINENT, calm) if calm < alarm.lasts else (NONE, 0.0)
    if phase == AT_RISK:
        return IMMINENT if probability >= alarm.raise_at else NONE, 0.0
    return ONGOING if kind == ONGOING or is_lasting or probability >= alarm.raise_at else NONE, 0.0


@kernel
def _is_lasting(alarm: Alarm, phase: int, unsafe_steps: int) -> bool:
    """Whatever the probability says, a third of an episode with no reading on the safe side is no calm."""
    return phase == BEYOND and 3 * unsafe_steps >= alarm.lasts


@kernel
def _why(alarm: Alarm, row: Row, outlook: Row) -> int:
    """The rule by which the warning stands, and then the parts of the risk, unless that is withheld."""
    is_risky, is_blind = outlook.p_episode >= alarm.raise_at, row.age >= BLIND_AGE
    parts = int(outlook.why) if is_risky or not is_blind else 0
    if outlook.kind == NONE or outlook.kind == NO_SIGNAL:
        return 0 if outlook.kind else parts
    if outlook.phase == IN_EPISODE:
        rule = EPISODE
    elif outlook.phase == BEYOND and (outlook.kind == ONGOING or _is_lasting(alarm, BEYOND, outlook.unsafe_steps)):
        rule = IS_BEYOND
    elif outlook.kind == IMMINENT and (is_risky or row.flags & APPROACHING):
        rule = STEADY if row.flags & APPROACHING else RISK
    else:
        rule = UNSEEN if is_blind else HELD
    return led_by(rule, parts)


@kernel
def _while_blind(alarm: Alarm, row: Row, outlook: Row) -> None:
    """Nobody recovers unseen, and a reading stays named until a usable one comes.

    One that is far on the safe side is most often a flush or a blood sample, so it has to last.
    """
    has_lasted = outlook.kind == NO_SIGNAL or row.age >= alarm.lasts
    is_safe = _is_safe(alarm, row, row.out_of_range)
    if row.out_of_range and (not is_safe or (has_lasted and not outlook.reading_before)):
        outlook.kind, outlook.reading = NO_SIGNAL, row.out_of_range
    elif outlook.kind_before == NO_SIGNAL or not outlook.kind:
        outlook.kind, outlook.reading = outlook.kind_before, outlook.reading_before


@kernel
def _note(alarm: Alarm, own: Floats, row: Row, outlook: Row) -> None:
    if own[_SILENT] and row.step < own[_STEP]:  # The step that was under way when the silence began is no news.
        return
    before, now, outlook.was_silent = outlook.reading_before, outlook.reading, own[_SILENT] != 0
    is_another = (before == 0) != (now == 0) or _is_safe(alarm, row, before) != _is_safe(alarm, row, now)
    outlook.is_news = outlook.was_silent or outlook.kind != outlook.kind_before or is_another
    further = outlook.is_news and outlook.kind == (NO_SIGNAL if outlook.was_silent else outlook.kind_before)
    own[_SILENT], own[_STEP], own[_TIME], own[_FURTHER] = 0, row.step + further, row.time, further


@kernel
def _is_safe(alarm: Alarm, row: Row, reading: float) -> bool:
    return reading != 0 and alarm.side * (reading - row.threshold) > 0
