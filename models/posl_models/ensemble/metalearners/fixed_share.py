"""Fixed share: Herbster and Warmuth, "Tracking the best expert" (1998)."""

import math

import numpy as np

from posl_models.core.batch import Batch
from posl_models.core.compiled import Floats, kernel
from posl_models.core.registry import number
from posl_models.ensemble.metalearners.base import CompiledMetaLearner, Panel, Round, publish, round_of

MEMORY = 0.5 ** (1 / 200)  # Of the mean loss.
MAX_REGRET = 1.5  # In mean losses. One artefact must not decide.
# The state: the running sum of the loss and its weight, and then each weight's distance from its start.
_LOSS, _COUNT, _WEIGHTS = range(3)


class FixedShare(CompiledMetaLearner):
    """w_k is multiplied by exp(-eta loss_k), and then a `share` of all weight goes back to the start.

    So no candidate is written off, and the lead can change at any time. eta is `rate` over the forecast's recent mean
    loss, which needs no tuning to a unit. The errors of `horizon` successive forecasts overlap and count as about one,
    so both eta and the share are divided by it.
    """

    def __init__(self, rate: float = 1.0, share: float = 0.01) -> None:
        self._rate, self._share = number("rate", rate, 0, 100), number("share", share, 0, 1)

    def state_size(self, n_candidates: int) -> int:
        return _WEIGHTS + n_candidates

    def learn(self, state: Floats, round: Round) -> None:
        _learn(state, round, self.start, self._rate / self.horizon, self._share / self.horizon)

    def weigh(self, state: Floats) -> Floats:
        _weigh(state, self.start, weights := np.empty(len(self.start)))
        return weights

    def _run(self, batch: Batch, panel: Panel) -> None:
        _run(batch, panel, self._rate, self._share)


@kernel
def _learn(state: Floats, round: Round, start: Floats, rate: float, share: float) -> None:
    state[_LOSS], state[_COUNT] = MEMORY * state[_LOSS] + round.loss, MEMORY * state[_COUNT] + 1
    mean_loss, weights, total = state[_LOSS] / state[_COUNT] + 1e-300, state[_WEIGHTS:], 0.0
    for k in range(len(start)):
        regret = min(max((round.loss - round.losses[k]) / mean_loss, -MAX_REGRET), MAX_REGRET)
        weights[k] = (start[k] + weights[k]) * math.exp(rate * regret)
        total += weights[k]
    for k in range(len(start)):
        weights[k] = (1 - share) * (weights[k] / total - start[k])


@kernel
def _weigh(state: Floats, start: Floats, weights: Floats) -> None:
    for k in range(len(start)):
        weights[k] = start[k] + state[_WEIGHTS + k]


@kernel
def _run(batch: Batch, panel: Panel, rate: float, share: float) -> None:
    room, weights = np.empty((2, len(panel.start))), np.empty(len(panel.start))
    for cell in batch.cells:
        state, due = round_of(batch, panel, cell, room)
        if not math.isnan(due.loss):
            _learn(state, due, panel.start, rate / cell.horizon, share / cell.horizon)
        _weigh(state, panel.start, weights)
        publish(batch, panel, cell, weights)
