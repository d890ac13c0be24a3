"""A feed-forward network as arrays. With one layer, it is a linear model."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from posl_models.core.arrays import require
from posl_models.core.compiled import Floats, Ints, kernel

MAX_WIDTH = 8192  # Scoring takes this many numbers for each row of a batch.
_BLOCK = 16


class Standardiser(Struct):
    """Centres and scales each input, holds it within what training saw, and puts an unknown one at the centre."""

    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def fit(cls, x: Floats, margin: float = 3.0) -> "Standardiser":
        """`margin` is how far, in standard deviations, an input may lie beyond the range that was seen."""
        with np.errstate(all="ignore"):  # A column at a time: over the whole table, these would make two copies of it.
            columns = [_statistics(column) for column in map(np.ascontiguousarray, x.T)]
        low, high, centre, spread = np.nan_to_num(np.reshape(columns, (-1, 4)).T)
        varies = spread > 1e-9 * np.abs(centre)
        return cls(low - margin * spread, high + margin * spread, centre, np.where(varies, spread, np.inf))

    def validate(self, n_inputs: int) -> None:
        for array in self.low, self.high, self.centre, self.spread:
            require(array, float, n_inputs)

    def apply(self, x: Floats) -> Floats:
        return _standardise(np.ascontiguousarray(x), self.packed())

    def packed(self) -> Floats:
        return np.array([self.low, self.high, self.centre, self.spread])


def _statistics(column: Floats) -> list[float]:
    """A signal may never have come."""
    known = column[~np.isnan(column)]
    return [known.min(), known.max(), known.mean(), known.std()] if len(known) else [0.0] * 4


class _Layers(NamedTuple):
    """The layers end to end, for the kernel."""

    standardiser: Floats
    weights: Floats
    widths: Ints


class Network(Struct, tag="network", dict=True):
    """Each layer is its weights, by input and output, over a last row of biases. ReLU lies between layers."""

    standardiser: Standardiser
    layers: list[np.ndarray]

    @classmethod
    def linear(cls, standardiser: Standardiser, coefficients: Floats, intercept: float) -> "Network":
        return cls(standardiser, [np.append(coefficients, intercept)[:, None].astype(float)])

    def validate(self, n_inputs: int) -> None:
        self.standardiser.validate(n_inputs)
        require_layers(self.layers, n_inputs, 1)

    def predict(self, x: Floats) -> Floats:
        return _predict(np.ascontiguousarray(x), self._packed)

    @cached_property
    def _packed(self) -> _Layers:
        widths = np.array([layer.shape[1] for layer in self.layers], np.int64)
        return _Layers(self.standardiser.packed(), np.concatenate([layer.ravel() for layer in self.layers]), widths)


def require_layers(layers: list[np.ndarray], width: int, n_outputs: int) -> None:
    for layer in layers:
        require(layer, float, width + 1, None)
        if not 0 < (width := layer.shape[1]) <= MAX_WIDTH:
            raise ValueError(f"a layer of a network is empty, or wider than {MAX_WIDTH:,}")
    if not layers or width != n_outputs or not all(np.isfinite(layer).all() for layer in layers):
        raise ValueError(f"a network must have finite weights and {n_outputs} output(s)")


@kernel
def _predict(x: Floats, layers: _Layers) -> Floats:
    signal, start = _standardise(x, layers.standardiser), 0
    for depth, width in enumerate(layers.widths):
        stop = start + (signal.shape[1] + 1) * width
        signal = forward(signal, layers.weights[start:stop].reshape((-1, width)), depth + 1 < len(layers.widths))
        start = stop
    return signal[:, 0]


@kernel
def _standardise(x: Floats, standardiser: Floats) -> Floats:
    standard = np.empty(x.shape)
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            low, high, centre, spread = standardiser[0, j], standardiser[1, j], standardiser[2, j], standardiser[3, j]
            value = centre if np.isnan(x[i, j]) else min(max(x[i, j], low), high)
            standard[i, j] = (value - centre) / spread
    return standard


@kernel
def forward(signal: np.ndarray, layer: np.ndarray, rectify: bool) -> np.ndarray:
    result = np.empty((len(signal), layer.shape[1]), signal.dtype)
    for first in range(0, len(signal), _BLOCK):  # A block of rows shares each weight while it is in the cache.
        sums = result[first : first + _BLOCK]
        _affine(signal[first : first + _BLOCK], layer, sums)
        for i in range(len(sums) if rectify else 0):
            for k in range(sums.shape[1]):
                sums[i, k] = max(sums[i, k], np.float32(0))
    return result


@kernel
def _affine(x: Floats, w: Floats, sums: Floats) -> None:
    """The bias plus each input's term, in order. Four terms at a time spare most reads and writes of the sums."""
    (n_rows, n_inputs), n_outputs = x.shape, w.shape[1]
    for i in range(n_rows):
        for k in range(n_outputs):
            sums[i, k] = w[-1, k]
    for four in range(n_inputs // 4):
        j = 4 * four
        for i in range(n_rows):
            a, b, c, d = x[i, j], x[i, j + 1], x[i, j + 2], x[i, j + 3]
            for k in range(n_outputs):
                sums[i, k] = sums[i, k] + a * w[j, k] + b * w[j + 1, k] + c * w[j + 2, k] + d * w[j + 3, k]
    for j in range(n_inputs - n_inputs % 4, n_inputs):
        for i in range(n_rows):
            a = x[i, j]
            for k in range(n_outputs):
                sums[i, k] += a * w[j, k]
