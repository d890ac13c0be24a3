"""Each subject's state, in memory and as bytes, and the steps that a stream's observations close."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from posl_models.core.batch import EXIT, FIRST, REVISION
from posl_models.core.compiled import Floats
from posl_models.core.layout import Layout
from posl_models.core.storage import States, pack_state, unpack_state
from posl_models.features.links import Group, group_of, link
from posl_models.features.time.clock import Clock, Refusal, Step
from posl_models.features.time.context import context_features
from posl_models.features.time.grid import Grid
from posl_models.features.time.samples import Readings
from posl_models.features.time.timekeeper import Timekeeper
from posl_schemas.errors import PoslError
from posl_schemas.records import Observation
from posl_schemas.settings import Settings

NO_NUMBERS = np.empty(0)

ROWS_PER_INPUT = 8  # More than an observation can close: those that waited, a held sample's, its own, an exit.
_MAX_ID = 256
GROUP_KEY = "\0" * (_MAX_ID + 1)  # Longer than any subject's id, so that a group's key is never a subject's.


@dataclass(slots=True)
class SubjectState:
    clock: Clock
    numbers: Floats  # Empty after the exit, when only the clock is kept, to refuse old records.


class Closed(msgspec.Struct, gc=False):
    subject: str
    position: int
    flags: int
    numbers: Floats
    step: Step


class Subjects:
    def __init__(self, settings: Settings, layout: Layout) -> None:
        self._settings, self._layout = settings, layout
        self._timekeeper, self._grid = Timekeeper(settings), Grid(settings)
        self.counts, self.current_step = self._timekeeper.counts, self._timekeeper.current_step
        self.n_readings = len(settings.measured) + bool(settings.link_by) + len(context_features(settings))
        self._blank = Step(0, 0, np.full(self.n_readings, np.nan).tobytes(), {}, False, False)

    def close_steps(
        self, states: States[Any], inputs: Sequence[tuple[int, Observation]]
    ) -> tuple[list[Closed], list[tuple[int, Refusal]]]:
        rows: list[Closed] = []
        refusals: list[tuple[int, Refusal]] = []
        for position, observation in inputs:
            self._take(states, position, observation, rows)
            if self._timekeeper.refused:
                refusals += [(position, refusal) for refusal in self._timekeeper.refused]
                self._timekeeper.refused.clear()
        return rows, refusals

    def _take(self, states: States[Any], position: int, observation: Observation, rows: list[Closed]) -> None:
        subject = observation.subject_id
        state = states.get(subject)
        if type(state) is not SubjectState:
            state = None
            if refused := self._bar(states, observation):
                self._timekeeper.refused.append(refused)
                return
        clock = self._timekeeper.take(state.clock if state else None, observation)
        if clock is None:
            return
        state = state or SubjectState(clock, NO_NUMBERS)
        state.clock = clock
        position *= ROWS_PER_INPUT
        for step in self._timekeeper.steps:
            if step.first or state.numbers is NO_NUMBERS:
                state.numbers = self._layout.new()
            if self._settings.link_by:
                step = self._link(states, subject, step)
            rows.append(Closed(subject, position, FIRST * step.first | REVISION * step.revision, state.numbers, step))
            position += not step.revision  # A revision is not passed on.
        self._timekeeper.steps.clear()
        if clock.exited and state.numbers is not NO_NUMBERS:
            state.numbers = NO_NUMBERS
            # To the kernels, an exit is a blank step of a blank state.
            rows.append(Closed(subject, position, EXIT, self._layout.new(), self._blank))
        states[subject] = state

    def _bar(self, states: States[Any], newcomer: Observation) -> Refusal | None:
        if len(newcomer.subject_id) > _MAX_ID:  # Tables have not been through the decoder.
            return Refusal("too_large", f"the subject's id has more than {_MAX_ID} characters", newcomer)
        # One whose stored state is damaged has a place already.
        if len(states) >= (limit := self._settings.max_subjects) and newcomer.subject_id not in states:
            return Refusal("too_many_subjects", f"there are {limit:,} already: raise `max_subjects`", newcomer)
        return None

    def _link(self, states: States[Any], subject: str, step: Step) -> Step:
        group = None
        if (name := group_of(self._settings, step.baseline)) is not None:
            group = states.get(GROUP_KEY + name)
            if not isinstance(group, Group):
                group = Group() if len(states) < self._settings.max_subjects or GROUP_KEY + name in states else None
            if group is not None:
                states[GROUP_KEY + name] = group
        return link(self._settings, self._grid, group, subject, step)


class _Stored(msgspec.Struct, array_like=True, tag="stay"):
    signals: list[str]
    clock: Clock
    layout: bytes
    numbers: bytes


class _StoredFlat(_Stored, tag="subject"):
    clock: Any  # A list, in formats 1 and 2.

    def __post_init__(self) -> None:
        self.clock = Clock.from_flat(self.clock)


_decoder = msgspec.msgpack.Decoder(_Stored | _StoredFlat | Group)


class SubjectCodec:
    def __init__(self, settings: Settings, layout: Layout) -> None:
        self._grid, self._layout = Grid(settings), layout
        self._signals, self._readings = settings.measured, Readings(settings)

    def encode(self, state: SubjectState | Group) -> bytes:
        if isinstance(state, Group):
            return pack_state(state)
        layout, numbers = self._layout.store(state.numbers) if len(state.numbers) else (b"", b"")
        return pack_state(_Stored(self._signals, state.clock, layout, numbers))

    def decode(self, data: bytes) -> SubjectState | Group:
        version, stored = unpack_state(data, _decoder)
        if isinstance(stored, Group):
            if not all(abs(value) <= 1e30 for readings in stored.members.values() for _, value in readings):
                raise PoslError("a stored state is damaged: a linked subject's reading is out of range")
            return stored
        if not (clock := stored.clock).is_sound(len(stored.signals), self._grid):
            raise PoslError("a stored state is damaged: its clock makes no sense")
        if stored.signals != self._signals:
            clock.with_target, clock.gaps.filling = b"", None
            clock.open.samples = [(at, self._readings.repack(each, stored.signals)) for at, each in clock.open.samples]
        numbers = self._layout.restore(version, stored.layout, stored.numbers) if stored.layout else NO_NUMBERS
        return SubjectState(clock, numbers)
