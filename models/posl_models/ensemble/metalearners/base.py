"""What a meta-learner is, and what the loop that runs one does at each forecast."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from posl_models.core.batch import Batch, Cell, state_of
from posl_models.core.compiled import Floats, Ints, kernel
from posl_models.core.losses import Loss, loss_of, quadratic_of

WAITING = ("#level", "#forecast")  # The last value, and the forecast's change from it.


class Round(NamedTuple):
    """How one forecast turned out. A candidate that abstained counts as having predicted the forecast."""

    predictions: Floats
    forecast: float
    outcome: float
    losses: Floats  # Each candidate's.
    loss: float  # The forecast's.
    slope: float  # Of the loss, at the forecast.


class MetaLearner(ABC):
    """Weighs a subject's candidates by how they have done.

    One object serves every subject, so all that it knows of one is in `state`: `state_size` numbers, zeros at first.

    Attributes
    ----------
    horizon
        In steps. It is set before any method is called.
    start
        The weights to begin with, which sum to one. They are set with `horizon`.

    Examples
    --------
    >>> import numpy as np
    >>> import posl
    >>> class InverseLoss(posl.MetaLearner):
    ...     def state_size(self, n_candidates):
    ...         return n_candidates
    ...     def learn(self, state, round):
    ...         state[:] = 0.99 * state + round.losses
    ...     def weigh(self, state):
    ...         return 1 / (state + 1e-9)
    >>> InverseLoss().weigh(np.array([1.0, 4.0])).round(2).tolist()
    [1.0, 0.25]
    """

    horizon: int = 1
    start: Floats

    @abstractmethod
    def state_size(self, n_candidates: int) -> int:
        """How many numbers it keeps for a subject, when there are `n_candidates` to weigh."""

    @abstractmethod
    def learn(self, state: Floats, round: Round) -> None:
        """Take in an outcome. It comes `horizon` steps after its forecast.

        Parameters
        ----------
        state
            The subject's numbers, to be changed in place.
        round
            Each candidate's `predictions` and `losses`, the `forecast` with its `loss` and `slope`, and the `outcome`.
        """

    @abstractmethod
    def weigh(self, state: Floats) -> Floats:
        """A weight for each candidate. Abstainers then lose theirs, and the rest are scaled to sum to one.

        Parameters
        ----------
        state
            The subject's numbers.
        """


class Panel(NamedTuple):
    """Where a meta-learner finds its state, by horizon, and which columns of the table it reads and writes."""

    blocks: Ints
    members: Ints  # Which of the options it weighs.
    start: Floats
    loss: Loss
    changes: int  # The first of the options' predicted changes, and likewise of their weights.
    weights: int
    waiting: int


class CompiledMetaLearner(MetaLearner):
    """A built-in one, whose loop over a batch is a kernel."""

    @abstractmethod
    def _run(self, batch: Batch, panel: Panel) -> None: ...


@kernel
def round_of(batch: Batch, panel: Panel, cell: Cell, room: Floats) -> tuple[Floats, Round]:
    """The state, and the round whose outcome has come. Its loss is NaN if there is none. `room` has two rows."""
    then = batch.table[cell.then]
    predictions, losses, level = room[0], room[1], then[panel.waiting]
    forecast, loss, slope = level + then[panel.waiting + 1], np.nan, np.nan
    if not math.isnan(forecast + cell.outcome):
        for k, member in enumerate(panel.members):
            change = then[panel.changes + member]
            predictions[k] = forecast if math.isnan(change) else level + change
            losses[k] = loss_of(panel.loss, predictions[k], cell.outcome)
        factor, shift = quadratic_of(panel.loss, forecast, cell.outcome, 1e-100)
        loss, slope = loss_of(panel.loss, forecast, cell.outcome), 2 * factor * (forecast - cell.outcome - shift)
    return state_of(batch, cell, panel.blocks), Round(predictions, forecast, cell.outcome, losses, loss, slope)


@kernel
def publish(batch: Batch, panel: Panel, cell: Cell, weights: Floats) -> None:
    """Make the weights fit for use, and note what they forecast. Where they are none, those of the start serve."""
    now = batch.table[cell.now]
    for fall_back in False, True:
        total = 0.0
        for k, member in enumerate(panel.members):
            weight = panel.start[k] if fall_back else weights[k]
            weights[k] = weight if weight > 0 and not math.isnan(now[panel.changes + member]) else 0.0
            total += weights[k]
        if 0 < total < math.inf:
            break
    forecast = 0.0
    for k, member in enumerate(panel.members):
        now[panel.weights + member] = weights[k] / total if weights[k] > 0 else 0.0
        if weights[k] > 0:
            forecast += now[panel.weights + member] * now[panel.changes + member]
    now[panel.waiting], now[panel.waiting + 1] = cell.outcome if total else np.nan, forecast
