"""Gradient descent for a ReLU network under the squared error or the pinball loss, in single precision.

It takes the steps of scikit-learn's `MLPRegressor`, which the tests hold it to, in less than half the time.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from posl_models.core.compiled import Floats, Singles

_BETA_1, _BETA_2, _EPSILON = 0.9, 0.999, 1e-8


class Perceptron:
    """`layers` are as in `Network`. They are views of one vector, so that a step updates them all at once."""

    def __init__(self, widths: Sequence[int], penalty: float, random: np.random.RandomState) -> None:
        shapes = [(n_inputs + 1, n_outputs) for n_inputs, n_outputs in pairwise(widths)]
        self._penalty = penalty
        self._levels: Singles | None = None
        self._parameters, self._gradient = np.zeros((2, sum(map(math.prod, shapes))), np.float32)
        self.layers, self._slopes = _views(self._parameters, shapes), _views(self._gradient, shapes)
        for layer in self.layers:
            bound = math.sqrt(6 / (sum(layer.shape) - 1))  # Glorot's.
            layer[:] = random.uniform(-bound, bound, layer.shape)

    @classmethod
    def like(cls, layers: Sequence[Floats], levels: Floats) -> "Perceptron":
        """One that starts from these layers, and whose outputs are the quantiles at these levels."""
        model = cls([len(layers[0]) - 1, *(layer.shape[1] for layer in layers)], 0.0, np.random.RandomState(0))
        model._parameters[:], model._levels = np.concatenate(layers, axis=None), levels.astype(np.float32)
        return model

    def descend(self, batches: Iterable[tuple[Singles, Singles, Singles]], rate: float) -> None:
        """A step of Adam for each batch of inputs, outcomes and weights. Its moments start from zero."""
        mean, square = np.zeros_like(self._gradient), np.zeros_like(self._gradient)
        for step, batch in enumerate(batches, 1):
            gradient = self._differentiate(*batch)
            mean = _BETA_1 * mean + (1 - _BETA_1) * gradient
            square = _BETA_2 * square + (1 - _BETA_2) * gradient**2
            unbiased_rate = rate * np.sqrt(1 - _BETA_2**step) / (1 - _BETA_1**step)
            self._parameters -= unbiased_rate * mean / (np.sqrt(square) + _EPSILON)

    def _differentiate(self, x: Singles, outcome: Singles, weight: Singles) -> Singles:
        signals = [x]
        for layer in self.layers:
            signal = signals[-1] @ layer[:-1]
            signal += layer[-1]
            signals.append(signal if layer is self.layers[-1] else np.maximum(signal, 0, out=signal))
        error = signals.pop() - outcome[:, None]
        error = (error if self._levels is None else (error > 0) - self._levels) * weight[:, None]
        for layer, slopes, signal in zip(self.layers[::-1], self._slopes[::-1], signals[::-1], strict=True):
            slopes[:-1], slopes[-1] = signal.T @ error + self._penalty * layer[:-1], error.sum(axis=0)
            if signal is not x:
                error = np.dot(error, layer[:-1].T)
                error *= signal > 0
        return self._gradient / weight.sum()


def _views(vector: Singles, shapes: Sequence[tuple[int, int]]) -> list[Singles]:
    parts = np.split(vector, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
