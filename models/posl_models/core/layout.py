"""A subject's numeric state: one vector of named blocks, all zeros when new."""

import math
import zlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import msgspec
import numpy as np

from posl_models.core import arrays
from posl_models.core.compiled import Floats, Ints
from posl_models.core.packing import pack, unpack
from posl_schemas.errors import PoslError

_PACKED_SINCE = 3  # Earlier formats stored the description and the numbers as they are.
_MAX_DESCRIPTION_BYTES = 64 << 20


class Block(NamedTuple):
    start: int
    stop: int


# An axis is a length, or the labels of its entries.
Axis = int | Sequence[str]
_Axes = list[int | list[str]]
_Description = dict[str, _Axes]
Stored = dict[str, tuple[_Axes, Floats]]  # A state's blocks, by name.


class Layout:
    """Hands out blocks by name, and carries a state over from another layout by those names.

    >>> old, new = Layout(), Layout()
    >>> old.block("gone", 1), old.block("risk", ["a", "b"]), new.block("risk", ["b", "c"])
    (Block(start=0, stop=1), Block(start=1, stop=3), Block(start=0, stop=2))
    >>> new.restore(3, *old.store(np.array([7.0, 1.0, 2.0])))
    array([2., 0.])
    """

    def __init__(self) -> None:
        self.size = 0
        self._axes: _Description = {}

    @cached_property
    def description(self) -> bytes:
        return zlib.compress(msgspec.msgpack.encode(self._axes), 9)

    def block(self, name: str, *axes: Axis) -> Block:
        self._axes[name] = [axis if isinstance(axis, int) else list(axis) for axis in axes]
        vars(self).pop("description", None)
        start, self.size = self.size, self.size + math.prod(_shape(self._axes[name]))
        return Block(start, self.size)

    def blocks(self, names: Sequence[str], *axes: Axis) -> Ints:
        """The start and the stop of each, such as one for each horizon."""
        return np.array([self.block(name, *axes) for name in names], np.int64)

    def new(self) -> Floats:
        return np.zeros(self.size)

    def store(self, state: Floats) -> tuple[bytes, bytes]:
        """The description and the numbers, as `restore` takes them."""
        return self.description, pack(state)

    def restore(
        self, version: int, description: bytes, numbers: bytes, convert: Callable[[Stored], Stored] = dict
    ) -> Floats:
        """Blocks and labels that both layouts have keep their values. The rest start anew."""
        is_packed = version >= _PACKED_SINCE
        if is_packed and description == self.description:
            return unpack(numbers, self.size)
        stored_axes = arrays.decode(_inflate(description) if is_packed else description, _Description, "a stored state")
        shapes = [_shape(axes) for axes in stored_axes.values()]
        count = sum(map(math.prod, shapes))
        if any(n < 0 for shape in shapes for n in shape) or not (is_packed or len(numbers) == 8 * count):
            raise PoslError("a stored state does not match its own description")
        values = unpack(numbers, count) if is_packed else np.frombuffer(numbers, "<f8")
        state = self.new()
        try:
            stored = convert(_views(values, stored_axes))
        except ValueError as error:  # An empty block can claim any shape.
            raise PoslError(f"a stored state is damaged: {error}") from None
        for name, (axes, block) in _views(state, self._axes).items():
            if name in stored and len(stored[name][0]) == len(axes):
                shared = [*map(_shared, stored[name][0], axes)]
                block[np.ix_(*(new for _, new in shared))] = stored[name][1][np.ix_(*(old for old, _ in shared))]
        return state


def _inflate(description: bytes) -> bytes:
    """One that is too long is cut short, and so will not decode."""
    try:
        return zlib.decompressobj().decompress(description, _MAX_DESCRIPTION_BYTES)
    except zlib.error:
        raise PoslError("a stored state is damaged: its description cannot be read") from None


def _shape(axes: _Axes) -> list[int]:
    return [axis if isinstance(axis, int) else len(axis) for axis in axes]


def _views(numbers: Floats, description: _Description) -> Stored:
    views, start = {}, 0
    for name, axes in description.items():
        stop = start + math.prod(_shape(axes))
        views[name], start = (axes, numbers[start:stop].reshape(_shape(axes))), stop
    return views


def _shared(old: int | list[str], new: int | list[str]) -> tuple[list[int], list[int]]:
    if isinstance(old, int) or isinstance(new, int):
        every = list(range(new)) if isinstance(new, int) and old == new else []
        return every, every
    labels = [label for label in new if label in old]
    return [old.index(label) for label in labels], [new.index(label) for label in labels]
