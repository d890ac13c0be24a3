"""Simple exponential smoothing."""

import math
from collections.abc import Sequence

from posl_models.core.batch import Batch
from posl_models.core.compiled import Floats, kernel
from posl_models.core.registry import positive
from posl_models.learners.individual.base import CompiledLearner, Seat, answer, example_of


class Smoothing(CompiledLearner):
    """The exponential mean of the target, at the half-life that has forecast this subject best.

    The means are in Z. The state is each one's absolute error, which fades with `half_life`. While one is unknown,
    it errs as the last value does.

    >>> import numpy as np
    >>> learner, state = Smoothing(), np.zeros(4)
    >>> learner.learn(state, np.array([1.0, 2.0, 3.0, 4.0]), 3.1)
    >>> learner.predict(state, np.array([5.0, 6.0, 7.0, 8.0]))
    7.0
    """

    inputs: Sequence[str] = ("mean_2", "mean_5", "mean_12", "mean_30")

    def __init__(self, half_life: float = 720) -> None:
        self._decay = 0.5 ** (1 / positive("half_life", half_life))

    def state_size(self, n_inputs: int) -> int:
        return n_inputs

    def learn(self, state: Floats, x: Floats, change: float) -> None:
        _learn(state, x, change, self._decay)

    def predict(self, state: Floats, x: Floats) -> float:
        return _predict(state, x)

    def _run(self, batch: Batch, seat: Seat) -> None:
        _run(batch, seat, self._decay)


@kernel
def _learn(errors: Floats, means: Floats, change: float, decay: float) -> None:
    for j in range(len(errors)):
        errors[j] = decay * errors[j] + abs(change if math.isnan(means[j]) else change - means[j])


@kernel
def _predict(errors: Floats, means: Floats) -> float:
    best = -1
    for j in range(len(errors)):
        if not math.isnan(means[j]) and (best < 0 or errors[j] < errors[best]):
            best = j
    return means[best] if best >= 0 else math.nan


@kernel
def _run(batch: Batch, seat: Seat, decay: float) -> None:
    for cell in batch.cells:
        state, earlier, change, x = example_of(batch, seat, cell)
        if not math.isnan(change):
            _learn(state, earlier, change, decay)
        answer(batch, seat, cell, _predict(state, x))
