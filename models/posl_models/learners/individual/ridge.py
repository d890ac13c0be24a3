"""Ridge autoregression with forgetting."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from posl_models.core.batch import Batch
from posl_models.core.compiled import Floats, kernel
from posl_models.core.registry import positive
from posl_models.core.solvers import cholesky_solve
from posl_models.learners.individual.base import CompiledLearner, Seat, answer, example_of, remoteness

_INPUTS = ("lag_1", "lag_2", "median_5", "median_15", "median_60", "mean_2", "mean_12", "mean_90", "mean_1000")


class _Rule(NamedTuple):
    decay: float
    penalty: float
    outlier: float


class Ridge(CompiledLearner):
    """Minimises sum_s 2^(-age_s / half_life) c_s (change_s - x_s'b)^2 + penalty |b|^2, exactly, at every step.

    c_s is 1, or less where the change or the root mean square of x_s exceeds `outlier`, so that one line flush
    cannot rule the fit. An unknown input counts as 0, which for a distance means "at the last value".

    Parameters
    ----------
    half_life
        The steps after which an example counts half.
    penalty
        The strength of the ridge.
    outlier
        In units of the subject's scale. Larger examples get less weight.
    inputs
        As for `Learner`.

    Examples
    --------
    >>> learner, state = Ridge(inputs=["lag_1"], penalty=1.0), np.zeros(2)
    >>> learner.learn(state, np.array([2.0]), 1.0)
    >>> round(learner.predict(state, np.array([1.0])), 3)
    0.4
    """

    def __init__(
        self, half_life: float = 1440, penalty: float = 100.0, outlier: float = 4.0, inputs: Sequence[str] = _INPUTS
    ) -> None:
        for name, value in ("half_life", half_life), ("penalty", penalty), ("outlier", outlier):
            positive(name, value)
        self.inputs = inputs
        self._rule = _Rule(decay=0.5 ** (1 / half_life), penalty=float(penalty), outlier=float(outlier))

    def state_size(self, n_inputs: int) -> int:
        """Row j of the lower triangle of X'X, then entry j of X'y, for each j."""
        return n_inputs * (n_inputs + 3) // 2

    def learn(self, state: Floats, x: Floats, change: float) -> None:
        _learn(state, x, change, self._rule)

    def predict(self, state: Floats, x: Floats) -> float:
        return _predict(state, x, self._rule.penalty, np.empty((len(x), len(x))), np.empty(len(x)))

    def _run(self, batch: Batch, seat: Seat) -> None:
        _run(batch, seat, self._rule)


@kernel
def known(value: float) -> float:
    return 0.0 if math.isnan(value) else value


@kernel
def _learn(state: Floats, x: Floats, change: float, rule: _Rule) -> None:
    mean_square = 0.0
    for value in x:
        mean_square += known(value) ** 2 / len(x)
    weight = rule.outlier / max(rule.outlier, abs(change), math.sqrt(mean_square))
    add_to_sums(state, x, change, weight, rule.decay)


@kernel
def add_to_sums(sums: Floats, x: Floats, change: float, weight: float, decay: float) -> None:
    at = 0
    for j in range(len(x)):
        row, factor = sums[at : at + j + 2], weight * known(x[j])
        for k in range(j + 1):
            row[k] = decay * row[k] + factor * known(x[k])
        row[-1] = decay * row[-1] + factor * change
        at += j + 2


@kernel
def unpack_sums(sums: Floats, matrix: Floats, vector: Floats) -> None:
    """X'X into the lower triangle of `matrix`, and X'y into `vector`."""
    at = 0
    for j in range(len(vector)):
        for k in range(j + 1):
            matrix[j, k] = sums[at + k]
        vector[j] = sums[at + j + 1]
        at += j + 2


@kernel
def _predict(state: Floats, x: Floats, penalty: float, matrix: Floats, coefficients: Floats) -> float:
    unpack_sums(state, matrix, coefficients)
    for j in range(len(x)):
        matrix[j, j] += penalty
    cholesky_solve(matrix, coefficients, len(x))
    prediction = 0.0
    for j in range(len(x)):
        prediction += coefficients[j] * known(x[j])
    return prediction


@kernel
def _run(batch: Batch, seat: Seat, rule: _Rule) -> None:
    width = len(seat.unscale)
    matrix, coefficients = np.empty((width, width)), np.empty(width)
    for cell in batch.cells:
        state, earlier, change, x = example_of(batch, seat, cell)
        if not math.isnan(change):
            _learn(state, earlier, change, rule)
        penalty = rule.penalty * remoteness(seat, cell) ** 2  # Far changes overlap, and are larger too.
        answer(batch, seat, cell, _predict(state, x, penalty, matrix, coefficients))
