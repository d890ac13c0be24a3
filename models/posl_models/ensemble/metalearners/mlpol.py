"""ML-Poly: Gaillard, Stoltz and van Erven, "A second-order bound with excess losses" (2014)."""

import math

import numpy as np

from posl_models.core.batch import Batch
from posl_models.core.compiled import Floats, kernel
from posl_models.ensemble.metalearners.base import CompiledMetaLearner, Panel, Round, publish, round_of

# The state: the largest squared regret of one round, and then two sums for each candidate.
_LARGEST, _SUMS = range(2)
_REGRET, _SQUARES = range(2)


class MlPol(CompiledMetaLearner):
    """w_k is in proportion to max(sum r_k, 0) / (max r^2 + sum r_k^2).

    r_k is a round's regret under the loss's tangent at the forecast. The paper has 1 for max r^2, since its losses
    lie between 0 and 1. Overlap would scale every denominator alike, so the horizon does not enter.
    """

    def state_size(self, n_candidates: int) -> int:
        return _SUMS + 2 * n_candidates

    def learn(self, state: Floats, round: Round) -> None:
        _learn(state, round)

    def weigh(self, state: Floats) -> Floats:
        _weigh(state, weights := np.empty(len(self.start)))
        return weights

    def _run(self, batch: Batch, panel: Panel) -> None:
        _run(batch, panel)


@kernel
def _learn(state: Floats, round: Round) -> None:
    for k, prediction in enumerate(round.predictions):
        regret, sums = round.slope * (round.forecast - prediction), state[_SUMS + 2 * k :]
        sums[_REGRET] += regret
        sums[_SQUARES] += regret**2
        state[_LARGEST] = max(state[_LARGEST], regret**2)


@kernel
def _weigh(state: Floats, weights: Floats) -> None:
    for k in range(len(weights)):
        sums = state[_SUMS + 2 * k :]
        weights[k] = sums[_REGRET] / (state[_LARGEST] + sums[_SQUARES]) if sums[_REGRET] > 0 else 0.0


@kernel
def _run(batch: Batch, panel: Panel) -> None:
    room, weights = np.empty((2, len(panel.start))), np.empty(len(panel.start))
    for cell in batch.cells:
        state, due = round_of(batch, panel, cell, room)
        if not math.isnan(due.loss):
            _learn(state, due)
        _weigh(state, weights)
        publish(batch, panel, cell, weights)
