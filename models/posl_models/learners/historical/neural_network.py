"""A small neural network."""

import math
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase

import numpy as np

from posl_models.core.compiled import Floats, Ints
from posl_models.core.registry import whole
from posl_models.learners.historical.base import HistoricalLearner
from posl_models.learners.predictors.adam import Perceptron
from posl_models.learners.predictors.network import Network, Standardiser

_BATCH = 256
_RATE = 2e-3
_LEAST_UPDATES = 250
# These hardly change within a stay, so from few subjects a network would learn who it is looking at.
_TRAITS = ("*.level", "baseline.*", "persistence_*", "step", "volatility_600")


class NeuralNetwork(HistoricalLearner):
    """ReLU layers, trained by Adam at a falling rate.

    Parameters
    ----------
    hidden
        The size of each hidden layer.
    epochs
        The passes over the examples. With few examples, each is repeated.
    penalty
        The weight decay.
    blur
        Inputs that are traits of a subject get noise in training: so many standard deviations with 30 subjects or
        fewer, and less with more.
    inputs, scaled
        As for `Learner`.
    """

    thread_safe = True

    def __init__(
        self,
        hidden: Sequence[int] = (96, 48),
        epochs: int = 8,
        penalty: float = 0.5,
        blur: float = 1.0,
        inputs: Sequence[str] = ("*",),
        scaled: bool = True,
    ) -> None:
        self.inputs, self.scaled = inputs, scaled
        whole("the length of hidden", len(hidden), 0, 16)
        self._hidden = tuple(whole("hidden", width, 1, 2048) for width in hidden)
        self._epochs, self._penalty, self._blur = whole("epochs", epochs, 1, 1000), penalty, blur

    def fit(self, x: Floats, change: Floats, weight: Floats, seed: int) -> Network:
        standardiser = Standardiser.fit(x)
        inputs = standardiser.apply(x).astype(np.float32)
        unit = math.sqrt(np.average(change**2, weights=weight)) / 2 or 1.0
        traits = [j for j, name in enumerate(self.input_names) if any(fnmatchcase(name, t) for t in _TRAITS)]
        blur, sharp = self._blur * min(1.0, math.sqrt(30 / self.subjects)), inputs[:, traits]
        outcomes, weights = (change / unit).astype(np.float32), weight.astype(np.float32)
        # A small sample is gone through more often, so that it too gets some way down the slope.
        passes = math.ceil(_LEAST_UPDATES / self._epochs / math.ceil(len(x) / _BATCH))
        random, model = np.random.RandomState(seed), None
        for epoch in range(self._epochs):
            inputs[:, traits] = sharp + blur * random.standard_normal(sharp.shape)
            model = model or Perceptron([x.shape[1], *self._hidden, 1], self._penalty, random)
            batches = (
                (inputs.take(rows, 0), outcomes[rows], weights[rows]) for rows in _batches(len(x), passes, random)
            )
            model.descend(batches, _RATE * (1 - epoch / self._epochs))
        assert model
        layers = [layer.astype(float) for layer in model.layers]
        layers[-1] *= unit
        return Network(standardiser, layers)


def _batches(count: int, passes: int, random: np.random.RandomState) -> Iterator[Ints]:
    order = np.arange(count)
    for _ in range(passes):
        order = order[random.permutation(count)]
        yield from (order[first : first + _BATCH] for first in range(0, count, _BATCH))
