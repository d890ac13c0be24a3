"""Ridge regression on inputs of any unit, such as doses and seasons."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from posl_models.core.batch import Batch
from posl_models.core.compiled import Floats, kernel
from posl_models.core.registry import names, number
from posl_models.core.solvers import cholesky_solve
from posl_models.learners.individual.base import CompiledLearner, Seat, answer, example_of, remoteness
from posl_models.learners.individual.ridge import add_to_sums, known, unpack_sums

# The state: the weight of the examples and of their errors; the last coefficients; then the sums, as in `Ridge`.
_COUNT, _ERROR, _COEFFICIENTS = range(3)


class _StandardRule(NamedTuple):
    decay: float
    penalty: float
    outlier: float


class StandardRidge(CompiledLearner):
    """Minimises sum_s 2^(-age_s / half_life) c_s (change_s - x_s'b)^2 + penalty sum_j m_j b_j^2, at every step.

    m_j is the mean square of input j, the present value included. So no unit matters, an input that is rarely other
    than zero is learned from its few examples, and one that is larger than ever before is not extrapolated.
    c_s is 1, or less where the error was over `outlier` times the usual one, as in Huber's regression.

    Parameters
    ----------
    half_life
        The steps after which an example counts half.
    penalty
        The strength of the ridge, in examples.
    outlier
        An error over so many times the usual one gets less weight.
    inputs
        As for `Learner`.

    Examples
    --------
    >>> learner, state = StandardRidge(inputs=["dose.sum_3"], penalty=0.5), np.zeros(5)
    >>> learner.learn(state, np.array([200.0]), 1.0)
    >>> round(learner.predict(state, np.array([200.0])), 3)
    0.5
    """

    def __init__(
        self,
        half_life: float = 1500,
        penalty: float = 150,
        outlier: float = 2,
        inputs: Sequence[str] = ("lag_1", "lag_2", "median_5", "median_15", "mean_2", "mean_12", "mean_90"),
    ) -> None:
        self.inputs = names("inputs", inputs)
        self._rule = _StandardRule(
            decay=0.5 ** (1 / number("half_life", half_life, 1, math.inf)),
            penalty=number("penalty", penalty, 1e-6, 1e12),
            outlier=number("outlier", outlier, 0.1, 1e12),
        )

    def state_size(self, n_inputs: int) -> int:
        return _COEFFICIENTS + n_inputs + n_inputs * (n_inputs + 3) // 2

    def learn(self, state: Floats, x: Floats, change: float) -> None:
        _learn(state, x, change, self._rule)

    def predict(self, state: Floats, x: Floats) -> float:
        return _predict(state, x, self._rule.penalty, np.empty((len(x), len(x))))

    def _run(self, batch: Batch, seat: Seat) -> None:
        _run(batch, seat, self._rule)


@kernel
def _fitted(state: Floats, x: Floats) -> float:
    total = 0.0
    for j in range(len(x)):
        total += state[_COEFFICIENTS + j] * known(x[j])
    return total


@kernel
def _learn(state: Floats, x: Floats, change: float, rule: _StandardRule) -> None:
    error, usual = abs(change - _fitted(state, x)), (state[_ERROR] + 1) / (state[_COUNT] + 1)
    state[_COUNT] = rule.decay * state[_COUNT] + 1
    state[_ERROR] = rule.decay * state[_ERROR] + min(error, 10 * usual)
    weight = rule.outlier * usual / max(error, rule.outlier * usual)
    add_to_sums(state[_COEFFICIENTS + len(x) :], x, change, weight, rule.decay)


@kernel
def _predict(state: Floats, x: Floats, penalty: float, matrix: Floats) -> float:
    coefficients = state[_COEFFICIENTS : _COEFFICIENTS + len(x)]
    unpack_sums(state[_COEFFICIENTS + len(x) :], matrix, coefficients)
    for j in range(len(x)):
        matrix[j, j] += penalty * (matrix[j, j] + known(x[j]) ** 2) / max(state[_COUNT], 1.0) + 1e-100
    cholesky_solve(matrix, coefficients, len(x))
    return _fitted(state, x)


@kernel
def _run(batch: Batch, seat: Seat, rule: _StandardRule) -> None:
    width = len(seat.unscale)
    matrix = np.empty((width, width))
    for cell in batch.cells:
        state, earlier, change, x = example_of(batch, seat, cell)
        if not math.isnan(change):
            _learn(state, earlier, change, rule)
        answer(batch, seat, cell, _predict(state, x, rule.penalty * remoteness(seat, cell), matrix))
