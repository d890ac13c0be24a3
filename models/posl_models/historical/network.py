"""A feed-forward network as arrays. With one layer, it is a linear model."""

import warnings

import numpy as np
from msgspec import Struct

from posl_models.arrays import require
from posl_models.compiled import Floats, kernel

MAX_WIDTH = 8192  # Scoring takes this many numbers for each row of a batch.


class Standardiser(Struct):
    """Centres and scales each input, holds it within what training saw, and puts an unknown one at the centre."""

    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def fit(cls, x: Floats, margin: float = 3.0) -> "Standardiser":
        """`margin` is how far, in standard deviations, an input may lie beyond the range that was seen."""
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A signal may never have come.
            # A column at a time: over the whole table, these would make two more copies of it.
            columns = [[f(column) for f in (np.nanmin, np.nanmax, np.nanmean, np.nanstd)] for column in x.T]
        low, high, centre, spread = np.nan_to_num(np.reshape(columns, (-1, 4)).T)
        varies = spread > 1e-9 * np.abs(centre)
        return cls(low - margin * spread, high + margin * spread, centre, np.where(varies, spread, np.inf))

    def validate(self, n_inputs: int) -> None:
        for array in self.low, self.high, self.centre, self.spread:
            require(array, float, n_inputs)

    def apply(self, x: Floats) -> Floats:
        standard = np.empty(x.shape)
        _standardise(np.ascontiguousarray(x), self.low, self.high, self.centre, self.spread, standard)
        return standard


class Network(Struct, tag="network"):
    """Each layer is its weights, by input and output, over a last row of biases. ReLU lies between layers."""

    standardiser: Standardiser
    layers: list[np.ndarray]

    @classmethod
    def linear(cls, standardiser: Standardiser, coefficients: Floats, intercept: float) -> "Network":
        return cls(standardiser, [np.append(coefficients, intercept)[:, None].astype(float)])

    def validate(self, n_inputs: int) -> None:
        self.standardiser.validate(n_inputs)
        width = n_inputs
        for layer in self.layers:
            require(layer, float, width + 1, None)
            if (width := layer.shape[1]) > MAX_WIDTH:
                raise ValueError(f"a layer of a network is wider than {MAX_WIDTH:,}")
        if not self.layers or width != 1 or not all(np.isfinite(layer).all() for layer in self.layers):
            raise ValueError("a network must have finite weights and one output")

    def predict(self, x: Floats) -> Floats:
        signal = self.standardiser.apply(x)
        for depth, layer in enumerate(self.layers, 1):
            signal = _forward(signal, layer, depth < len(self.layers))
        return signal[:, 0]


@kernel
def _standardise(x: Floats, low: Floats, high: Floats, centre: Floats, spread: Floats, standard: Floats) -> None:
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            value = centre[j] if np.isnan(x[i, j]) else min(max(x[i, j], low[j]), high[j])
            standard[i, j] = (value - centre[j]) / spread[j]


@kernel
def _forward(signal: Floats, layer: Floats, rectify: bool) -> Floats:
    result = np.empty((len(signal), layer.shape[1]))
    for i in range(len(signal)):
        sums = result[i]
        for k in range(len(sums)):
            sums[k] = layer[-1, k]
        for j in range(signal.shape[1]):
            value, weights = signal[i, j], layer[j]
            for k in range(len(sums) if value != 0 else 0):  # Most rectified inputs are zero.
                sums[k] += value * weights[k]
        for k in range(len(sums) if rectify else 0):
            sums[k] = max(sums[k], 0.0)
    return result
