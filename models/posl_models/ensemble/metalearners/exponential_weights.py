"""Exponential weights at the rate of AdaHedge: de Rooij and others, "Follow the leader if you can" (2014)."""

import math

import numpy as np

from posl_models.core.batch import Batch
from posl_models.core.compiled import Floats, kernel
from posl_models.ensemble.metalearners.base import CompiledMetaLearner, Panel, Round, publish, round_of

_GAP, _LOSSES = range(2)


class ExponentialWeights(CompiledMetaLearner):
    """w_k is in proportion to start_k exp(-eta L_k), where L_k is the candidate's summed loss.

    eta is ln K over the summed mixability gap: what the mean loss under the weights has cost beyond their mix loss.
    With no gap yet, the leader has all the weight. The gap counts `horizon` times, as successive errors overlap.
    """

    def state_size(self, n_candidates: int) -> int:
        return _LOSSES + n_candidates

    def learn(self, state: Floats, round: Round) -> None:
        _learn(state, round, self.start, self.horizon)

    def weigh(self, state: Floats) -> Floats:
        _mix(state, self.start, weights := np.empty(len(self.start)))
        return weights

    def _run(self, batch: Batch, panel: Panel) -> None:
        _run(batch, panel)


@kernel
def _mix(state: Floats, start: Floats, weights: Floats) -> float:
    """Set the weights, and return the mix loss of the summed losses."""
    losses = state[_LOSSES:]
    least, rate = losses.min(), math.log(max(len(start), 2)) / state[_GAP]
    for k in range(len(start)):
        weights[k] = start[k] * (1.0 if losses[k] == least else math.exp(-rate * (losses[k] - least)))
    total = weights.sum()
    for k in range(len(start)):
        weights[k] /= total
    return least - math.log(total) / rate


@kernel
def _learn(state: Floats, round: Round, start: Floats, horizon: int) -> None:
    weights = np.empty(len(start))
    before, mean_loss = _mix(state, start, weights), 0.0
    for k in range(len(start)):
        mean_loss += weights[k] * round.losses[k]
        state[_LOSSES + k] += round.losses[k]
    state[_GAP] += horizon * max(0.0, mean_loss - (_mix(state, start, weights) - before))


@kernel
def _run(batch: Batch, panel: Panel) -> None:
    room, weights = np.empty((2, len(panel.start))), np.empty(len(panel.start))
    for cell in batch.cells:
        state, due = round_of(batch, panel, cell, room)
        if not math.isnan(due.loss):
            _learn(state, due, panel.start, cell.horizon)
        _mix(state, panel.start, weights)
        publish(batch, panel, cell, weights)
