"""Raises and clears a subject's warning."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

from posl_models.candidates import Candidates, Silence
from posl_models.core.compiled import Floats
from posl_models.core.layout import Layout
from posl_models.episodes.probability import BLIND_AGE, Outlook
from posl_models.features.signs import AT_RISK, BEYOND, IN_EPISODE, side
from posl_models.features.subjects import APPROACHING, EXIT, STALE
from posl_schemas.records import Cause, WarningKind
from posl_schemas.settings import EpisodeSettings, Settings

KINDS: tuple[WarningKind | None, ...] = (None, *get_args(WarningKind))
NONE, IMMINENT, ONGOING, NO_SIGNAL = range(len(KINDS))
# What a subject's state holds. `step` and `time` are those at which a warning would end with the stay. Two events of
# one step and kind would be taken for a repeat, so they are a step further where one has been cleared already.
_KIND, _CALM, _STEP, _TIME, _READING, _SILENT = range(6)


class Standing(NamedTuple):
    kind: int
    cause: Cause | None = None
    reading: float | None = None


_PLAIN = [*map(Standing, (NONE, IMMINENT, ONGOING)), Standing(NO_SIGNAL, "missing")]
_SILENCE = Standing(NO_SIGNAL, "silent")


class Change(NamedTuple):
    """Without a `reason`, the warning was raised. A stay that has ended gives its last step."""

    step: int
    time: int
    warning: Standing
    reason: Literal["recovered", "replaced", "ended"] | None = None


def next_warning(
    rule: EpisodeSettings, kind: int, calm: float, probability: float, phase: int, unsafe_steps: int = 0
) -> tuple[int, float]:
    """The warning after a step with a forecast, and for how many steps an imminent one has been in doubt.

    It clears only once the probability has stayed under half of what raised it, so that it does not flicker.
    """
    if phase == IN_EPISODE:
        return ONGOING, 0
    # Whatever the probability says, a third of an episode with no reading on the safe side is no calm.
    is_lasting = phase == BEYOND and 3 * unsafe_steps >= rule.lasts
    if kind == IMMINENT:
        calm = calm + 1 if probability < rule.raise_at / 2 and not is_lasting else 0
        return (IMMINENT, calm) if calm < rule.lasts else (NONE, 0)
    if phase == AT_RISK:
        return IMMINENT if probability >= rule.raise_at else NONE, 0
    return ONGOING if kind == ONGOING or is_lasting or probability >= rule.raise_at else NONE, 0


class Alarm:
    """A silence hides the warning that the readings gave, and leaves it as it was, so no forecast depends on one."""

    def __init__(self, settings: Settings, layout: Layout) -> None:
        self._rule, self._step_seconds = settings.episodes, settings.step_seconds
        self._threshold, self._side = settings.threshold, side(settings)
        self._at = slice(*layout.block("warning", ["kind", "calm", "step", "time", "reading", "silent"]))

    def run(
        self, batch: Candidates, states: Sequence[Floats], ended: dict[int, Floats], outlook: Outlook
    ) -> tuple[list[Standing], list[tuple[int, Change]]]:
        """The warning that stands after each row, and the changes, each with its row.

        `states` go by row, and `ended` has those of the stays that a row ends. Only forecast rows have an outlook.
        """
        answers = zip(*(column.tolist() for column in outlook), strict=True)
        standing: list[Standing] = []
        changes: list[tuple[int, Change]] = []
        for row, (state, flags, age) in enumerate(zip(states, batch.flags.tolist(), batch.age.tolist(), strict=True)):
            if row in ended and (last := _published(own := ended[row][self._at].tolist())).kind:
                changes.append((row, Change(int(own[_STEP]), int(own[_TIME]), last, "ended")))
            own = state[self._at].tolist()
            before = _of_the_readings(own)
            kind, calm = NO_SIGNAL if flags & STALE else NONE, 0.0
            if not flags & (EXIT | STALE):
                probability, *course = next(answers)
                concern = 1.0 if flags & APPROACHING else probability
                kind, calm = next_warning(self._rule, before.kind, own[_CALM], concern, *course)
            now = _PLAIN[kind]
            if flags & STALE or age >= BLIND_AGE:
                now = self._while_blind(before, now, batch.out_of_range.get(batch.positions.item(row)), age)
            standing.append(now)
            if now.kind or before.kind or own[_SILENT]:
                told = self._note(own, now, batch.steps.item(row), batch.times.item(row))
                changes += [(row, change) for change in told]
                own[_CALM] = calm
                state[self._at] = own
        return standing, changes

    def fall_silent(self, state: Floats, silence: Silence) -> list[Change]:
        """A subject that is known to have no signal is not reported again."""
        own = state[self._at]
        if (before := _published(own.tolist())).kind == NO_SIGNAL:
            return []
        own[[_SILENT, _STEP, _TIME]] = 1, silence.step + 1, silence.time + self._step_seconds
        return _changes(before, _SILENCE._replace(reading=silence.reading), silence.step, silence.time)

    def _note(self, own: list[float], now: Standing, step: int, time: int) -> list[Change]:
        before = _published(own)
        own[_KIND], own[_READING] = now.kind, now.reading or 0
        if own[_SILENT] and step < own[_STEP]:  # The step that was under way when the silence began is no news.
            return []
        is_news = before[:2] != now[:2] or self._is_safe(before.reading) != self._is_safe(now.reading)
        further = is_news and before.kind == now.kind
        own[_SILENT], own[_STEP], own[_TIME] = 0, step + further, time + further * self._step_seconds
        return _changes(before, now, step, time) if is_news else []

    def _while_blind(self, before: Standing, now: Standing, reading: float | None, age: float) -> Standing:
        """Nobody recovers unseen, and a reading stays named until a usable one comes.

        One that is far on the safe side is most often a flush or a blood sample, so it has to last.
        """
        has_lasted = now.kind == NO_SIGNAL or age >= self._rule.lasts
        if reading is not None and (not self._is_safe(reading) or (has_lasted and not before.reading)):
            return Standing(NO_SIGNAL, "out_of_range", reading)
        return before if before.cause or not now.kind else now

    def _is_safe(self, reading: float | None) -> bool:
        return reading is not None and self._threshold is not None and self._side * (reading - self._threshold) > 0


def _changes(before: Standing, now: Standing, step: int, time: int) -> list[Change]:
    cleared = [Change(step, time, before, "replaced" if now.kind else "recovered")] if before.kind else []
    return [*cleared, Change(step, time, now)] if now.kind else cleared


def _published(own: list[float]) -> Standing:
    return _SILENCE if own[_SILENT] else _of_the_readings(own)


def _of_the_readings(own: list[float]) -> Standing:
    kind = int(own[_KIND]) if 0 <= own[_KIND] < len(KINDS) else NONE
    return Standing(kind, "out_of_range", own[_READING]) if kind == NO_SIGNAL and own[_READING] else _PLAIN[kind]
