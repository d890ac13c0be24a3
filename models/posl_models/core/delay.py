"""What was said at one step waits here for the step at which its outcome comes."""

from collections.abc import Sequence

import numpy as np

from posl_models.core.batch import CELL, NOT_ASKED, Batch
from posl_models.core.compiled import Floats, Ints, kernel
from posl_models.core.layout import Block, Layout

_START, _STOP, _RINGS = range(3)  # A waiting group of columns, and where its ring is in the state at each horizon.


class Delay:
    """A stage's table, with a line for each row and horizon, whose columns the stage's parts ask for and fill in.

    Beside a cell's own line, a part sees the line of a horizon earlier, be it of this batch or from the state. Every
    learner and every risk gets its examples that way, so no loss is ever in sample. What was never said is NaN.
    """

    def __init__(self, layout: Layout, horizons: Sequence[int]) -> None:
        self.horizons, self._layout, self._width = tuple(horizons), layout, 0
        self._lags = np.array(horizons, np.int64)
        self._groups = np.empty((0, _RINGS + len(horizons)), np.int64)

    def keys(self, name: str) -> list[str]:
        return [f"{name} @{horizon}" for horizon in self.horizons]

    def columns(self, count: int) -> Block:
        """Columns that are needed at their own step only."""
        self._width += count
        return Block(self._width - count, self._width)

    def waiting(self, keys: Sequence[str], labels: Sequence[str]) -> Block:
        """Columns that wait for their outcome. They are stored under `keys`, one for each horizon."""
        pairs = zip(keys, self.horizons, strict=True)
        rings = [self._layout.block(f"{key} waiting", horizon, ["#", *labels]).start for key, horizon in pairs]
        columns = self.columns(len(labels))
        self._groups = np.vstack([self._groups, [*columns, *rings]])
        return columns

    def open(self, states: Floats, slots: Ints, rows: np.ndarray, z: Floats) -> Batch:
        """A batch with a cell for each forecast that its rows ask for. `close` must follow."""
        lines = len(rows) * len(self._lags)
        batch = Batch(states, slots, rows, z, np.empty(lines, CELL), np.empty((2 * lines, self._width)))
        count = _open(batch, self._lags, self._groups)
        return batch if count == lines else batch._replace(cells=batch.cells[:count])

    def close(self, batch: Batch) -> None:
        _close(batch, self._groups)


def by_row(batch: Batch, n_horizons: int) -> Floats:
    """The rows' own lines of the table, as a view by row, horizon and column."""
    return batch.table[: len(batch.rows) * n_horizons].reshape(len(batch.rows), n_horizons, batch.table.shape[1])


@kernel
def _open(batch: Batch, horizons: Ints, groups: Ints) -> int:
    count, recalled = 0, len(batch.cells)
    for line in range(recalled):
        batch.table[line].fill(np.nan)
    for h, horizon in enumerate(horizons):
        latest = np.full((len(batch.states), horizon), -1)  # As in a ring, the rows that would be waiting.
        for i, row in enumerate(batch.rows):
            if row.flags & NOT_ASKED:
                continue
            cell, slot, place = batch.cells[count], batch.slots[i], row.step % horizon
            cell.row, cell.h, cell.horizon, cell.slot, cell.now = i, h, horizon, slot, i * len(horizons) + h
            cell.step, cell.outcome, cell.level, cell.scale = row.step, row.outcome, row.level, row.scale
            cell.weight, cell.threshold = row.weight, row.threshold
            earlier, latest[slot, place] = latest[slot, place], i
            if earlier >= 0 and batch.rows[earlier].step + horizon == row.step:
                cell.then = earlier * len(horizons) + h
            else:
                _recall(batch.states[slot], groups, h, place, row.step, batch.table[recalled])
                cell.then, recalled = recalled, recalled + 1
            count += 1
    return count


@kernel
def _recall(state: Floats, groups: Ints, h: int, place: int, step: int, line: Floats) -> None:
    """An entry of a ring is the step at which it is due, and then its values."""
    for g in range(len(groups)):
        start, width = groups[g, _START], groups[g, _STOP] - groups[g, _START]
        entry = groups[g, _RINGS + h] + place * (1 + width)
        is_due = state[entry] == step > 0
        for j in range(width):
            line[start + j] = state[entry + 1 + j] if is_due else np.nan


@kernel
def _close(batch: Batch, groups: Ints) -> None:
    states, table = batch.states, batch.table
    for cell in batch.cells:
        for g in range(len(groups)):
            start, width = groups[g, _START], groups[g, _STOP] - groups[g, _START]
            entry = groups[g, _RINGS + cell.h] + cell.step % cell.horizon * (1 + width)
            states[cell.slot, entry] = cell.step + cell.horizon
            for j in range(width):
                states[cell.slot, entry + 1 + j] = table[cell.now, start + j]
