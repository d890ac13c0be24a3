"""The one kind of batch that both stages work on."""

import struct
from collections.abc import Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from posl_models.core.compiled import Floats, Ints, kernel, record

BATCH_SIZE = 1024  # Where there is a choice.
# A row's flags: it begins a stay; its target is too old to forecast from; it is no step, but the subject's exit; its
# target is on a steady course across the threshold; it only revises a step that has had its forecast.
FIRST, STALE, EXIT, APPROACHING, REVISION = 1, 2, 4, 8, 16
# For paths: nobody wants its forecast; the pooled model was trained on what followed it; its series is small counts.
UNWANTED, SEEN, COUNTS = 32, 64, 128
NOT_ASKED = STALE | EXIT | REVISION
THRESHOLD_MISSING, THRESHOLD_UNUSABLE = 256, 512  # Why its threshold is not the subject's own.

# A row is one step of one subject. Positions rise, so that a row that comes twice can be told. `outcome` is the target
# if it was read at this step, `level` its last value, `weight` the subject's in the risk, and `out_of_range` a reading
# that was not plausible, or else zero. `threshold` is the one in force, or NaN.
ROW = record("position step time flags quality", "outcome level scale age weight out_of_range threshold")
pack_row = struct.Struct("".join(ROW[name].char for name in ROW.names or ())).pack
# A cell is one forecast: of a row, whose numbers it repeats, at the horizon whose index is `h`. `now` is its line of
# the table, and `then` the line of the forecast that was made a horizon earlier, whose outcome this row brings.
CELL = record("row h horizon slot now then step", "outcome level scale weight threshold")

Records = NDArray[Any]
Row = Any
Cell = Any


class Batch(NamedTuple):
    """Row `i` has the features `z[i]` and the state `states[slots[i]]`. A `Delay` adds the cells and their table."""

    states: Floats
    slots: Ints
    rows: Records
    z: Floats
    cells: Records = np.empty(0, CELL)
    table: Floats = np.empty((0, 0))


def rows_of(length: int, **columns: np.ndarray) -> Records:
    rows = np.zeros(length, ROW)
    for name, values in columns.items():
        rows[name] = values
    return rows


class Gathered:
    """The rows' states in one matrix, and each row's slot in it."""

    def __init__(self, vectors: Sequence[Floats], size: int) -> None:
        self._distinct: dict[int, Any] = dict(zip(keys := [*map(id, vectors)], vectors, strict=True))
        if len(self._distinct) == 1:
            self.states, self.slots = vectors[0][None], np.zeros(len(keys), np.int64)
            return
        self.states = np.frombuffer(bytearray().join(self._distinct.values())).reshape(-1, size)  # The quickest copy.
        if len(self._distinct) == len(keys):
            self.slots = np.arange(len(keys), dtype=np.int64)
        else:
            self.slots = np.fromiter(map(dict(zip(self._distinct, count())).get, keys), np.int64)

    def write_back(self) -> None:
        if len(self._distinct) > 1:
            for vector, updated in zip(self._distinct.values(), self.states, strict=True):
                vector[...] = updated


@kernel
def lines_of(batch: Batch, cell: Cell) -> tuple[Floats, Floats]:
    """What is said of the cell now, and what was said a horizon ago."""
    return batch.table[cell.now], batch.table[cell.then]


@kernel
def state_of(batch: Batch, cell: Cell, blocks: Ints) -> Floats:
    """The part of the subject's state that the cell's horizon has among `blocks`."""
    return batch.states[cell.slot, blocks[cell.h, 0] : blocks[cell.h, 1]]
