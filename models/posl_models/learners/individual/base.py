"""What an individual learner is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from posl_models.core.batch import Batch, Cell, lines_of, state_of
from posl_models.core.compiled import Flags, Floats, Ints, kernel

WAITING = ("level", "unit")  # Before the inputs: the value that a change is counted from, and its unit.


class Learner(ABC):
    """Predicts how far a subject's target will move from its last value.

    One object serves every subject, so all that it knows of one is in `state`: `state_size` numbers, zeros at
    first. `x` holds the features that `inputs` names, NaN where unknown. Distances and changes are in units of the
    subject's scale, or, unless `scaled`, in the target's own. `horizon` is set before any method is called.
    """

    inputs: Sequence[str] = ()
    scaled: bool = True
    horizon: int = 1

    def state_size(self, n_inputs: int) -> int:
        return 0

    @abstractmethod
    def learn(self, state: Floats, x: Floats, change: float) -> None:
        """Take in the `change` that followed `x`, now that it is known."""

    @abstractmethod
    def predict(self, state: Floats, x: Floats) -> float:
        """The change that will follow `x`, or NaN to abstain. Called once a step, after that step's `learn`."""


class Seat(NamedTuple):
    """Where a learner finds its state and its inputs, by horizon, and which columns of the table are its own."""

    blocks: Ints
    inputs: Ints
    unscale: Flags  # The inputs that it takes in the target's own unit.
    is_scaled: bool
    waiting: int
    prediction: int
    base: int  # The column of a change that it adds to, or -1.


class CompiledLearner(Learner):
    """A built-in learner whose loop over a batch is a kernel. It is the same at every horizon."""

    @abstractmethod
    def _run(self, batch: Batch, seat: Seat) -> None: ...


@kernel
def example_of(batch: Batch, seat: Seat, cell: Cell) -> tuple[Floats, Floats, float, Floats]:
    """The learner's state, its inputs of a horizon ago with the change since or NaN, and its inputs now."""
    now, then = lines_of(batch, cell)
    level, unit, first = seat.waiting, seat.waiting + 1, seat.waiting + 2
    now[seat.prediction] = now[seat.base] if seat.base >= 0 else 0.0
    now[level], now[unit] = cell.outcome + now[seat.prediction], cell.scale if seat.is_scaled else 1.0
    for j, unscale in enumerate(seat.unscale):
        now[first + j] = batch.z[cell.row, seat.inputs[cell.h, j]] * (cell.scale if unscale else 1.0)
    stop, change = first + len(seat.unscale), (cell.outcome - then[level]) / then[unit]
    return state_of(batch, cell, seat.blocks), then[first:stop], change, now[first:stop]


@kernel
def answer(batch: Batch, seat: Seat, cell: Cell, prediction: float) -> None:
    batch.table[cell.now, seat.prediction] += prediction * batch.table[cell.now, seat.waiting + 1]
