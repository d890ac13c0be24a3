"""Bernstein online aggregation: Wintenberger, "Optimal learning with Bernstein online aggregation" (2017)."""

import math

import numpy as np

from posl_models.core.batch import Batch
from posl_models.core.compiled import Floats, kernel
from posl_models.ensemble.metalearners.base import CompiledMetaLearner, Panel, Round, publish, round_of

# The state: the largest regret of one round, and then two sums for each candidate.
_RANGE, _SUMS = range(2)
_CORRECTED, _SQUARES = range(2)


class Boa(CompiledMetaLearner):
    """w_k is in proportion to start_k eta_k exp(eta_k R_k), where R_k sums r_k (1 - eta_k r_k).

    r_k is a round's regret under the loss's tangent at the forecast, so the best blend is sought, not the best one.
    eta_k = min(1 / (2 max |r|), sqrt(ln(1 / start_k) / sum r_k^2)), where the squares count `horizon` times.
    """

    def state_size(self, n_candidates: int) -> int:
        return _SUMS + 2 * n_candidates

    def learn(self, state: Floats, round: Round) -> None:
        _learn(state, round, self.start, self.horizon)

    def weigh(self, state: Floats) -> Floats:
        _weigh(state, self.start, self.horizon, weights := np.empty(len(self.start)))
        return weights

    def _run(self, batch: Batch, panel: Panel) -> None:
        _run(batch, panel)


@kernel
def _rate(state: Floats, start: Floats, horizon: int, k: int) -> float:
    squares = horizon * state[_SUMS + 2 * k + _SQUARES]
    return min(0.5 / max(state[_RANGE], 1e-150), math.sqrt(-math.log(min(start[k], 0.99)) / squares))


@kernel
def _learn(state: Floats, round: Round, start: Floats, horizon: int) -> None:
    for prediction in round.predictions:
        state[_RANGE] = max(state[_RANGE], abs(round.slope * (round.forecast - prediction)))
    for k in range(len(start)):
        regret, sums = round.slope * (round.forecast - round.predictions[k]), state[_SUMS + 2 * k :]
        sums[_SQUARES] += regret**2
        sums[_CORRECTED] += regret * (1 - _rate(state, start, horizon, k) * regret)


@kernel
def _weigh(state: Floats, start: Floats, horizon: int, weights: Floats) -> None:
    for k in range(len(start)):
        rate = _rate(state, start, horizon, k)
        weights[k] = math.log(start[k] * rate) + rate * state[_SUMS + 2 * k + _CORRECTED]
    largest = weights.max()
    for k in range(len(start)):
        weights[k] = math.exp(weights[k] - largest)


@kernel
def _run(batch: Batch, panel: Panel) -> None:
    room, weights = np.empty((2, len(panel.start))), np.empty(len(panel.start))
    for cell in batch.cells:
        state, due = round_of(batch, panel, cell, room)
        if not math.isnan(due.loss):
            _learn(state, due, panel.start, cell.horizon)
        _weigh(state, panel.start, cell.horizon, weights)
        publish(batch, panel, cell, weights)
