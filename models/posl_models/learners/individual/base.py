"""What an individual learner is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from posl_models.core.batch import Batch, Cell, lines_of, state_of
from posl_models.core.compiled import Flags, Floats, Ints, kernel

WAITING = ("level", "unit")  # Before the inputs: the value that a change is counted from, and its unit.
NEAR = 8  # The horizon up to which a penalty holds as it is given.


class Learner(ABC):
    """Predicts how far a subject's target will move from its last value.

    One object serves every subject, so all that it knows of one is in `state`: `state_size` numbers, zeros at first.
    Its constructor's arguments are its options in the settings.

    Attributes
    ----------
    inputs
        The names or patterns of the features that come as `x`.
    scaled
        Whether distances and changes are in units of the subject's scale, or else in the target's own.
    horizon
        In steps. It is set before any method is called.

    Examples
    --------
    >>> import posl
    >>> class Drift(posl.Learner):
    ...     def state_size(self, n_inputs):
    ...         return 1
    ...     def learn(self, state, x, change):
    ...         state[0] += 0.1 * (change - state[0])
    ...     def predict(self, state, x):
    ...         return state[0]
    >>> posl.check_learner(Drift())
    """

    inputs: Sequence[str] = ()
    scaled: bool = True
    horizon: int = 1

    def state_size(self, n_inputs: int) -> int:
        """How many numbers it keeps for a subject, when `x` has `n_inputs` features."""
        return 0

    @abstractmethod
    def learn(self, state: Floats, x: Floats, change: float) -> None:
        """Take in the `change` that followed `x`, now that it is known.

        Parameters
        ----------
        state
            The subject's numbers, to be changed in place.
        x
            The features of `horizon` steps ago, NaN where unknown.
        change
            How far the target has moved since then.
        """

    @abstractmethod
    def predict(self, state: Floats, x: Floats) -> float:
        """The change that will follow `x`, or NaN to abstain. Called once a step, after that step's `learn`.

        Parameters
        ----------
        state
            The subject's numbers.
        x
            This step's features, NaN where unknown.
        """


class Seat(NamedTuple):
    """Where a learner finds its state and its inputs, by horizon, and which columns of the table are its own."""

    blocks: Ints
    inputs: Ints
    unscale: Flags  # The inputs that it takes in the target's own unit.
    is_scaled: bool
    waiting: int
    prediction: int
    base: int  # The column of a change that it adds to, or -1.
    is_prudent: bool = False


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
def remoteness(seat: Seat, cell: Cell) -> float:
    """Examples at a far horizon share most of their steps, so it takes this many to tell as much as a near one."""
    return max(float(cell.horizon) / NEAR, 1.0) if seat.is_prudent else 1.0


@kernel
def answer(batch: Batch, seat: Seat, cell: Cell, prediction: float) -> None:
    batch.table[cell.now, seat.prediction] += prediction * batch.table[cell.now, seat.waiting + 1]
