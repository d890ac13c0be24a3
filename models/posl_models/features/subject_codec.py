"""The states of subjects and of groups, as bytes."""

from typing import Any

import msgspec

from posl_models.core.layout import Layout
from posl_models.core.states import pack_state, unpack_state
from posl_models.features.links import Group
from posl_models.features.subjects import NO_NUMBERS, SubjectState
from posl_models.features.time.clock import Clock
from posl_models.features.time.grid import Grid
from posl_models.features.time.samples import Readings
from posl_schemas.errors import PoslError
from posl_schemas.settings import Settings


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
        layout = self._layout.description if len(state.numbers) else b""
        return pack_state(_Stored(self._signals, state.clock, layout, state.numbers.tobytes()))

    def decode(self, data: bytes) -> SubjectState | Group:
        stored = unpack_state(data, _decoder)
        if isinstance(stored, Group):
            if not all(abs(value) <= 1e30 for readings in stored.members.values() for _, value in readings):
                raise PoslError("a stored state is damaged: a linked subject's reading is out of range")
            return stored
        if not (clock := stored.clock).is_sound(len(stored.signals), self._grid):
            raise PoslError("a stored state is damaged: its clock makes no sense")
        if stored.signals != self._signals:
            clock.with_target, clock.gaps.filling = b"", None
            clock.open.samples = [(at, self._readings.repack(each, stored.signals)) for at, each in clock.open.samples]
        numbers = self._layout.restore(stored.layout, stored.numbers) if stored.layout else NO_NUMBERS
        return SubjectState(clock, numbers)
